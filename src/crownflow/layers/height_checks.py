"""Telling the user of height data that cannot be right. All grids here have cells of 1 m."""

from collections.abc import Iterator, Sequence

import numpy as np

from crownflow.geometry.grid import Grid
from crownflow.layers import plausibility
from crownflow.layers.doubts import TOLERATED, doubt
from crownflow.layers.point_grids import Cloud
from crownflow.layers.settings import Height
from crownflow.survey.source import Source
from crownflow.warning import warn

Files = Sequence[Source | Cloud]
Window = tuple[slice, slice]
MIN_PART = 8000  # m²; a file that reaches into a tile shares more than this with its surroundings


def paths(*layers: Files) -> list[str]:
    return [file.path for files in layers for file in files]


def window_of(file: Source | Cloud, grid: Grid) -> Window:
    shared = grid.overlap(Grid.covering(file.bounds, grid.pixel))
    return grid.slices(shared) if shared else (slice(0), slice(0))


def is_sliver(file: Source | Cloud, grid: Grid) -> bool:
    """Whether the grid holds too little of a file to judge it by."""
    return not file.bounds.overlaps(grid.bounds) or file.bounds.clip(grid.bounds).area < min(
        MIN_PART, file.bounds.area / 2
    )


def _parts(files: Files, grid: Grid) -> Iterator[tuple[Files, Window, float]]:
    """All files as one, then each alone; with the largest error to report, since a small file may lie on one roof."""
    yield files, (slice(None), slice(None)), np.inf
    for file in files if len(files) > 1 else ():
        if not is_sliver(file, grid):
            yield [file], window_of(file, grid), TOLERATED


def check_terrain(
    surface: np.ndarray, terrain: np.ndarray, grid: Grid, files: Files, terrain_files: Files, settings: Height
) -> None:
    """Whether a surface meets its terrain model where the ground is open."""
    heights = surface - terrain
    if plausibility.are_swapped(heights):
        text = "The terrain model lies above the surface wherever the two differ. Swap the files in dsm/ and dtm/."
        doubt(text, paths(files, terrain_files), np.inf, settings)
        return
    for part, window, most in _parts(files, grid):
        if offset := plausibility.ground_offset(heights[window]):
            doubt(
                f"The surface's ground lies {abs(offset):.0f} m {'above' if offset > 0 else 'below'} the dtm layer, so "
                "their vertical datums or height units differ. Shift one of them, set `z_unit`, or remove the dtm "
                "layer. Rasters of heights above the ground belong in chm/.",
                paths(part, terrain_files),
                min(abs(offset), most),
                settings,
            )
            if part is files:
                return


def is_normalised(surface: np.ndarray, terrain: np.ndarray) -> bool:
    """Whether a surface holds heights above the ground already, though it comes with a terrain model."""
    return plausibility.has_ground_at_zero(surface) and not plausibility.has_ground_at_zero(surface - terrain)


def check_canopy_model(chm: np.ndarray, grid: Grid, files: Files, settings: Height) -> None:
    for part, window, most in _parts(files, grid):
        if level := plausibility.terrain_in(chm[window]):
            doubt(
                "Its open ground lies well above 0 m, so it holds elevations, and not heights above the ground. "
                "Move it from chm/ to dsm/.",
                paths(part),
                # Among true zeros, the raised ground could be one vast roof.
                min(level, most, TOLERATED if np.mean(chm[window] == 0) > 0.1 else np.inf),
                settings,
            )
            if part is files:
                return


def check_visible_ground(surface: np.ndarray, terrain: np.ndarray, files: Files) -> None:
    if plausibility.ground_is_hidden(surface, terrain):
        warn(
            "No ground is visible over wide areas, as under a closed canopy. Trees there are measured from the gaps "
            "between the crowns, so they come out far too low or are missed. Add a terrain model in dtm/.",
            paths(files),
        )
