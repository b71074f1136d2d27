"""Noticing imagery in which crowns are not green, so that it cannot erase the canopy that the heights show."""

import numpy as np

from crownflow.layers.roofs import LEAFY_SHARE, PLANE_TOLERANCE, box_sum, near, planar, split_share
from crownflow.layers.store import UNKNOWN, Layers
from crownflow.survey.source import IMAGES, touching
from crownflow.warning import warn

CORE_REACH, CORE_RAISED, CORE_FLAT = 3.0, 0.9, 0.01  # a crown's core: metres around it, nearly all raised, none flat
ROOF_TOLERANCE, ROOF_SHARE, ROOF_REACH = 0.06, 0.35, 1.5  # metres off a plane, share of such cells, metres around them
MIN_BARE = 25.0  # m² of cores that are not green
# Of the cores. Where the image erases nothing, a warning needs more.
BARE_SHARE, BARE_SHARE_IF_HARMLESS = 0.3, 0.75
MIN_CORES_ERASED = 0.07  # of all that the image would erase; intricate roofs alone have fewer cores
LEAF_OFF = (
    "Many crowns that the heights show are not green in this imagery: it may be leaf-off, shaded or shifted. Their "
    "canopy was kept, going by the heights alone, so some roofs may count too, and a detector that reads the image may "
    "miss trees. Use summer imagery, or add `buildings`."
)
MAYBE_LEAF_OFF = (
    "Many surfaces as rough as crowns are not green in this imagery, and were taken for roofs. If it was taken without "
    "leaves, run without it, or set `masks.vegetation_threshold=-1`."
)


def _share(mask: np.ndarray, reach: int) -> np.ndarray:
    return box_sum(mask.view(np.uint8), reach) / np.float32((2 * reach + 1) ** 2)


def _cores(layers: Layers, raised: np.ndarray) -> np.ndarray:
    """The middles of wide surfaces without any flat spot. Few roofs have them."""
    reach, flat = layers.grid.pixels(CORE_REACH), planar(layers["nhm"], raised, layers.grid.pixels(1.0))
    return raised & (_share(raised, reach) > CORE_RAISED) & (_share(flat, reach) < CORE_FLAT)


def _roofs(layers: Layers, raised: np.ndarray) -> np.ndarray:
    grid = layers.grid
    flat = planar(layers["nhm"] * np.float32(PLANE_TOLERANCE / ROOF_TOLERANCE), raised, grid.pixels(0.5))
    return near(flat & (_share(flat, grid.pixels(1.0)) > ROOF_SHARE), grid.pixels(ROOF_REACH))


def trusted_green(layers: Layers, made: dict[str, np.ndarray], min_height: float, *, ready_chm: bool) -> np.ndarray:
    """The mask `green`, but UNKNOWN on what is raised where the image cannot tell crowns from roofs."""
    grid, green, raised = layers.grid, made["green"], layers["nhm"] >= min_height
    images = [source for source in touching(layers.sources, grid.bounds, *IMAGES) if source.bands]
    if any(image.is_grey for image in images) and "greenness" in made:
        green = np.where(raised & (made["greenness"] == 0), np.uint8(UNKNOWN), green)
    if "footprints" in made:
        raised &= made["footprints"] != 1
    if ready_chm or "count" in layers:  # there, only NDVI has a say
        raised &= ~np.isnan(made.get("ndvi", layers["ndvi"]))
    bare = raised & (green == 0) & ~near(green == 1, 1)
    if np.count_nonzero(bare) * grid.pixel**2 < MIN_BARE:
        return green
    # With returns or a ready CHM, the canopy is known without the image.
    by_returns = "count" in layers and bool(layers["split"].any())
    harmless = by_returns or ready_chm
    if by_returns:
        cores = raised & (split_share(layers["count"], layers["split"], grid) > LEAFY_SHARE)
    else:
        cores = _cores(layers, raised)
    bare_cores, seen_cores = np.count_nonzero(cores & (green == 0)), np.count_nonzero(cores & (green != UNKNOWN))
    limit = BARE_SHARE_IF_HARMLESS if harmless else BARE_SHARE
    if bare_cores * grid.pixel**2 < MIN_BARE or bare_cores < limit * seen_cores:
        return green
    paths = [image.path for image in images]
    if bare_cores < MIN_CORES_ERASED * np.count_nonzero(bare):
        if not harmless:
            warn(MAYBE_LEAF_OFF, paths)
        return green
    warn(LEAF_OFF, paths)
    crowns = near(cores, grid.pixels(CORE_REACH)) | ~_roofs(layers, raised)
    return np.where(raised & crowns & (green == 0), np.uint8(UNKNOWN), green)
