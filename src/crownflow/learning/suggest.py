"""Patches to label, typical or at random, prefilled with the current detections."""

from pathlib import Path

import numpy as np
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError

from crownflow.errors import SurveyError
from crownflow.geometry.grid import Bounds, Grid
from crownflow.learning.gist import choose, gist, grey_of
from crownflow.learning.labels import Labels
from crownflow.learning.windows import split
from crownflow.survey.catalogue import Survey
from crownflow.survey.frame import Frame
from crownflow.survey.rasters.reading import read_colours
from crownflow.survey.source import IMAGES, Source, touching
from crownflow.survey.vectors.annotations import place

MAX_CANDIDATES = 2000  # a larger survey is sampled
PIXELS = 128  # read across a patch
MIN_COVERED = 0.8  # share of a patch that has imagery


def images_of(survey: Survey) -> list[Source]:
    """Orthophotos, or else cubes whose colours are known."""
    for kind in IMAGES:
        if found := [source for source in survey.of(kind) if source.bands]:
            return found
    raise SurveyError("The survey has no imagery, by which patches are chosen and corrected. Add imagery/.")


def candidates(images: list[Source], side: float, labelled: np.ndarray) -> list[Bounds]:
    """Pieces of the imagery, at most `side` metres wide, that share no ground with the `labelled` polygons."""
    # Files that only nearly touch are one area, and an image that is a hair too wide stays one patch.
    area = shapely.union_all([shapely.box(*source.bounds.buffer(0.1)) for source in images])
    pieces = [piece for part in shapely.get_parts(area) for piece in split(Bounds(*part.bounds).buffer(-0.11), side)]
    boxes = shapely.box(*zip(*pieces))
    shapely.prepare(area)
    free = shapely.intersects(area, shapely.centroid(boxes))
    free[shapely.STRtree(labelled).query(shapely.buffer(boxes, -0.5, quad_segs=1), "intersects")[0]] = False
    return [piece for piece, kept in zip(pieces, free) if kept]


def describe(survey: Survey, patches: list[Bounds]) -> tuple[list[Bounds], np.ndarray]:
    """The patches that the imagery really covers, and their descriptors."""
    images, kept, descriptors = images_of(survey), [], []
    for patch in patches:
        grid = Grid.covering(patch, max(patch.width, patch.height) / PIXELS)
        grey = grey_of(read_colours(touching(images, patch, *IMAGES), grid, survey.frame))
        if np.isfinite(grey).mean() >= MIN_COVERED:
            kept.append(patch)
            descriptors.append(gist(grey))
    return kept, np.array(descriptors)


def typical_patches(
    survey: Survey, count: int, side: float, *, clusters: int = 1, seed: int = 0, labelled: np.ndarray | None = None
) -> list[Bounds]:
    """Fewer than `count` where the survey has fewer."""
    patches = candidates(images_of(survey), side, np.empty(0, object) if labelled is None else labelled)
    drawn = np.random.default_rng(seed).permutation(len(patches))[: max(MAX_CANDIDATES, 4 * count)]
    patches, descriptors = describe(survey, [patches[index] for index in sorted(drawn)])
    if not patches:
        raise SurveyError(f"No patch of {side:g} m is covered by imagery and still unlabelled. Try a smaller --size.")
    return [patches[row] for row in choose(descriptors, count, seed, clusters)[0]]


def draft_labels(inventory: Path, plots: np.ndarray, frame: Frame) -> Labels:
    """Every crown that reaches into a plot, so that none is labelled as ground. Once checked, each counts in full."""
    area = shapely.union_all(plots)
    try:
        crs = pyogrio.read_info(inventory, layer="crowns")["crs"] or frame.crs
        near = shapely.union_all([shapely.box(*frame.bounds_in(crs, Bounds(*plot.bounds))) for plot in plots])
        table = pyogrio.read_dataframe(inventory, layer="crowns", columns=[], mask=near)
    except (DataSourceError, DataLayerError) as error:
        raise SurveyError(f"{inventory}: its crowns cannot be read ({error}). Delete it, and run again.") from error
    crowns = place(table, frame, inventory).geometry.to_numpy()
    crowns = crowns[shapely.intersects(crowns, area)]
    return Labels(crowns, np.ones(len(crowns)), plots, np.empty(0, object))
