"""Where a detection could be a roof at all. `filter=auto` screens nothing else, so it leaves a forest alone."""

import numpy as np

from crownflow.geometry.grid import Grid
from crownflow.layers import roofs
from crownflow.layers.store import Layers
from crownflow.postprocess.roof_filter.patches import MIN_HEIGHT, PIXEL

REACH = 10.0  # metres from a sign of a building
TOWN_REACH, TOWN_ROOFS = 40.0, 200.0  # metres and square metres: among that much roof, ragged ones are likely too
PLANE_REACH, PLANE_SHARE = 1.5, 0.4  # a roof is flat over this share of a square that reaches so many metres
TOWN_PLANES = 20.0  # square metres of true planes, which mark a town in a ready canopy model
MIN_RAISED = 0.5  # share of the footprints' area that stands above the ground where a height model holds buildings


def _is_ready(layers: Layers) -> bool:
    return any(source.kind == "chm" for source in layers.sources) and "count" not in layers


def _around(signs: np.ndarray, town_area: float, grid: Grid) -> np.ndarray:
    town = roofs.box_sum(signs.view(np.uint8), grid.pixels(TOWN_REACH)) * grid.pixel**2 > town_area
    return town | roofs.near(signs, grid.pixels(REACH))


def lacks_roofs(layers: Layers) -> bool:
    """Whether this is a ready canopy model in which no footprint stands up, as when the buildings were taken out."""
    if not _is_ready(layers):
        return False
    raised = layers["nhm"][layers["footprints"] == 1] >= MIN_HEIGHT
    return not raised.size or raised.mean() < MIN_RAISED


def near_buildings(layers: Layers) -> np.ndarray:
    """Cells near a footprint, class 6 or a raised plane that splits few pulses."""
    grid, nhm = layers.grid, layers["nhm"]
    solid = nhm >= MIN_HEIGHT
    if lacks_roofs(layers):
        # Without footprints to tell, only planes that no crown has can show that a canopy model holds roofs.
        mapped = (layers["footprints"] == 1).any()
        return np.zeros(grid.shape, bool) if mapped else _around(roofs.true_planes(nhm, solid, grid), TOWN_PLANES, grid)
    if "count" in layers:
        solid &= ~(roofs.split_share(layers["count"], layers["split"], grid) >= roofs.SOLID_SHARE)
    flat, reach = roofs.planar(nhm, solid, grid.pixels(max(PIXEL, layers.coarse_pixel))), grid.pixels(PLANE_REACH)
    planes = roofs.box_sum(flat.view(np.uint8), reach) > PLANE_SHARE * (2 * reach + 1) ** 2
    return _around(planes | (layers["buildings"] == 1), TOWN_ROOFS, grid)
