"""Vegetation, buildings and the canopy height model of a tile."""

import numpy as np

from crownflow.geometry.grid import Bounds, Grid
from crownflow.layers.indices import survey_indices
from crownflow.layers.point_blocks import BRIDGE_CLASS, BUILDING_CLASS
from crownflow.layers.settings import Masks
from crownflow.layers.store import UNKNOWN, Layers
from crownflow.survey.source import touching
from crownflow.warning import warn

EAVES = 1.0  # metres by which roofs reach past their footprints and their classified points
MIN_CLASSED = 200.0  # m² of a class, from which its pulses tell whether it is what it claims
TREE_CLASS, ROOF_REACH = 5, 3.0  # high vegetation; and the metres from a roof within which that may be part of it
DECK_GAP = 2.5  # metres; half the widest gap that a vehicle leaves in a bridge's deck


def green_mask(found: dict[str, np.ndarray], thresholds: dict[str, float], settings: Masks) -> np.ndarray:
    """1 where the image shows vegetation, 0 where it does not, UNKNOWN without image."""
    mask = np.where(np.isnan(found["shadow"]), np.uint8(UNKNOWN), np.uint8(0))
    for name in found.keys() & {"ndvi", "greenness"}:
        threshold = thresholds[name] if settings.vegetation_threshold is None else settings.vegetation_threshold
        mask[found[name] > threshold] = 1
    if settings.drop_shadow:
        threshold = thresholds["shadow"] if settings.shadow_threshold is None else settings.shadow_threshold
        mask[found["shadow"] < threshold] = 0
    return mask


def _classed_as_built(layers: Layers, leafy: np.ndarray, settings: Masks) -> np.ndarray:
    """Roofs and bridge decks, unless their class splits pulses as only leaves do."""
    from crownflow.layers import roofs

    grid, built = layers.grid, np.zeros(layers.grid.shape, bool)
    for code in (BUILDING_CLASS, BRIDGE_CLASS) if settings.building_class and "top_class" in layers else ():
        if not (classed := layers["top_class"] == code).any():
            continue
        if np.count_nonzero(classed) * grid.pixel**2 > MIN_CLASSED and leafy[classed].mean() > 0.6:
            warn(
                f"The points of class {code} split pulses as leaves do, so they were not taken for "
                f"{'roofs' if code == BUILDING_CLASS else 'bridges'}. Check the LiDAR's classes.",
                [source.path for source in touching(layers.sources, grid.bounds, "lidar")],
            )
        elif code == BRIDGE_CLASS:
            gap = grid.pixels(DECK_GAP)
            built |= classed | (~roofs.near(~roofs.near(classed, gap), gap) & ~leafy)
        else:
            built |= classed
    return built


def _planes_without_returns(layers: Layers, settings: Masks) -> np.ndarray:
    """Roofs in a cloud from image matching."""
    from crownflow.layers import roofs

    grid, candidate = layers.grid, layers["nhm"] > settings.min_height
    if "count" in layers:
        candidate &= ~roofs.near(layers["count"] > 0, grid.pixels(3.0))
    if not candidate.any():
        return candidate
    planes = roofs.near(roofs.true_planes(layers["nhm"], candidate, grid), grid.pixels(2 * EAVES))
    return planes & ~(layers["green_points"] > 0.5)


def _not_trees(layers: Layers, made: dict[str, np.ndarray], settings: Masks, ready_chm: bool) -> np.ndarray:
    """Cells that are raised but are no canopy. Adds `buildings` to `made`."""
    from crownflow.layers import roofs

    grid = layers.grid
    eaves = grid.pixels(EAVES)
    built = made["footprints"] == 1 if "footprints" in made else np.zeros(grid.shape, bool)
    leafy = np.zeros(grid.shape, bool)
    if "count" in layers:
        share = roofs.split_share(layers["count"], layers["split"], grid)
        leafy = share > roofs.LEAFY_SHARE
    if built.any() and not ready_chm:
        built = roofs.near(built, eaves) & ~leafy  # a crown may hang over a house
    if (classed := _classed_as_built(layers, leafy, settings)).any():
        built |= roofs.near(classed, grid.pixels(EAVES / 2)) | (roofs.near(classed, eaves) & ~leafy)
    if settings.roof_returns and "count" in layers:
        solid = roofs.solid_planes(layers["nhm"], share, grid, settings.min_height)
        if classed.any() and (layers["top_class"] == BUILDING_CLASS).any():
            # Only then has anyone told roofs from crowns, some of which stop every pulse too.
            solid &= (layers["top_class"] != TREE_CLASS) | roofs.near(classed, grid.pixels(ROOF_REACH))
        built |= solid
    if settings.roof_returns and "top_class" in layers:
        built |= _planes_without_returns(layers, settings)
    made["buildings"] = built.astype(np.uint8)
    if "green" not in made or ready_chm:
        return built
    # The image may be leaf-off, shaded or shifted, so split pulses overrule it, and so does any LiDAR without NIR.
    trusted = ~np.isnan(made.get("ndvi", layers["ndvi"])) & ~leafy if "count" in layers else True
    return built | (trusted & (made["green"] == 0) & ~roofs.near(made["green"] == 1, 1))


def mask_layers(
    layers: Layers, thresholds: dict[str, float], settings: Masks, *, ready_chm: bool = False
) -> dict[str, np.ndarray]:
    """The masks that a tile's height layers and sources allow."""
    grid, frame = layers.grid, layers.frame
    found = survey_indices(touching(layers.sources, grid.bounds, "imagery", "spectral"), grid, frame)
    made = {name: np.rint(values * 1024) / 1024 for name, values in found.items()}
    if found:
        made["green"] = green_mask(found, thresholds, settings)
    kinds = {source.kind for source in layers.sources}
    if kinds & {"buildings", "roads"}:
        from crownflow.layers import features

        if "buildings" in kinds:
            made["footprints"] = features.footprint_mask(layers.sources, grid, frame).astype(np.uint8)
        if "roads" in kinds:
            made["road_distance"] = features.road_distance(layers.sources, grid, frame)
    vegetation = made.get("green", np.full(grid.shape, UNKNOWN, np.uint8))
    if "nhm" in layers:
        nhm = layers["nhm"]
        if found:
            from crownflow.layers.leaf_off import trusted_green

            made["green"] = trusted_green(layers, made, settings.min_height, ready_chm=ready_chm)
        made["chm"] = np.where(
            _not_trees(layers, made, settings, ready_chm) | (nhm < settings.min_height), nhm * 0, nhm
        )
        vegetation = np.where(np.isnan(nhm), vegetation, made["chm"] > 0).astype(np.uint8)
    return made | {"vegetation": vegetation}


def cover(masks: dict[str, np.ndarray], grid: Grid, core: Bounds) -> dict[str, float]:
    """Square metres in `core`: with any data, with height, and under the canopy."""
    inside = grid.slices(Grid.covering(core, grid.pixel))
    chm = masks["chm"][inside] if "chm" in masks else np.empty(0)
    cells = {"area": masks["vegetation"][inside] != UNKNOWN, "height": ~np.isnan(chm), "canopy": chm > 0}
    return {name: np.count_nonzero(mask) * grid.pixel**2 for name, mask in cells.items()}
