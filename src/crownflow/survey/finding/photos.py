"""Photos without a position, laid out in a local grid by a given pixel size."""

import shutil
from pathlib import Path

from crownflow.survey.crs import local_grid
from crownflow.survey.finding.decisions import Decision
from crownflow.survey.finding.workspace import Workspace

GAP = 200  # metres between photos, so that no crown or halo spans two


def _placed(photo: Path, pixel: float, left: float, rows: int, workspace: Workspace) -> Path:
    def add_world_file(folder: Path) -> None:
        try:
            (folder / photo.name).symlink_to(photo.absolute())
        except OSError:  # some file systems have no links
            shutil.copyfile(photo, folder / photo.name)
        world = (pixel, 0, 0, -pixel, left + pixel / 2, (rows - 0.5) * pixel)
        (folder / photo.name).with_suffix(".wld").write_text("\n".join(map(repr, world)))
        (folder / photo.name).with_suffix(".prj").write_text(local_grid())

    return workspace.made_from([photo], add_world_file, pixel, left) / photo.name


def place_photos(images: list[Path], pixel: float, workspace: Workspace) -> tuple[list[Path], list[Decision]]:
    """The images, with a placed copy for each that has no position. They lie side by side, from west to east."""
    from crownflow.survey.rasters.header import open_raster

    placed, decisions, left = [], [], 0
    for image in images:
        with open_raster(image) as raster:
            plain, (rows, cols) = raster.transform.is_identity, raster.shape
        placed.append(_placed(image, pixel, left, rows, workspace) if plain else image)
        if plain:
            text = f"It has no position. It was given pixels of {pixel:g} m, and its lower left corner is at {left}, 0."
            decisions.append(Decision(image, text))
            left += GAP * (int(cols * pixel // GAP) + 2)
        else:
            decisions.append(Decision(image, "It has a position, so `pixel_size` does not apply to it.", doubtful=True))
    return placed, decisions
