"""The street trees of a tile, along mapped roads or along lanes that the heights show."""

from itertools import product

import numpy as np

from crownflow.detectors.crowns import local_maxima, smooth, top_heights
from crownflow.detectors.street import Street, process
from crownflow.detectors.street.process import RADIUS_STEP, Evidence, best_discs, gather
from crownflow.geometry.grid import Grid
from crownflow.geometry.rows import link_rows
from crownflow.geometry.settings import RowShape
from crownflow.inventory.table import Trees
from crownflow.kernels import kernel
from crownflow.layers.roads import near_roads
from crownflow.layers.roofs import box_sum
from crownflow.layers.store import Layers

LENGTH, WIDTH, ASIDE = 60, 11, 2  # metres: of a strip, and how far its middle may pass from a tree
STEP = 2  # metres between the cells that are read along a strip
DIRECTIONS = 24
PAVED, HIDDEN, BLOCKED = 1.0, 0.5, -2.0  # how much a cell speaks for a street; a crown may hide one
LOWEST_PLANT = 0.08  # metres, in a ready canopy model
TOWN_REACH, TOWN_BONUS = 27.0, 0.8  # a strip counts more by this times the share of roofs within so many metres

NOMINAL_HEIGHT = 10.0  # metres; stands in for vegetation that only the image shows
STEM_REACH = 2.0  # metres from a treetop to the centre of its disc
ROW_REACH = 30.0  # metres from a row at which a tree pays the whole `row_weight`
COVER_REACH = 35.0  # metres; half the side of the square in which cover is measured
LIKE_A_STREET = 0.65  # of `street_likeness`; a site pays below this, and above it is spared its other costs
BLOCK = 4.0  # metres
BIRTH_BIAS = 8.0  # a site's chance of a birth falls by e with each 1 / 8 of data energy


def _lawns(layers: Layers) -> np.ndarray:
    """Low plants, from the image or else from a ready canopy model. In LiDAR, low things are as often cars."""
    green = layers["green"]
    is_ready = any(source.kind == "chm" for source in layers.sources) and "count" not in layers
    return (green == 1) | (is_ready & (green != 0) & (layers["nhm"] >= LOWEST_PLANT))


def _ground(layers: Layers) -> np.ndarray:
    seen = np.where((layers["buildings"] == 1) | _lawns(layers), np.float32(BLOCKED), np.float32(PAVED))
    return np.where(layers["vegetation"] != 0, np.float32(HIDDEN), seen)  # ground without data is hidden too


def _strips(pixel: float) -> np.ndarray:
    """(direction, line, cell, 2) steps in rows and columns, along parallel lines that lie 1 m apart."""
    reach = WIDTH // 2 + ASIDE
    along, across = np.arange(-LENGTH // 2, LENGTH // 2 + 1, STEP), np.arange(-reach, reach + 1)
    turns = np.exp(1j * np.pi * np.arange(DIRECTIONS) / DIRECTIONS)
    places = (along + 1j * across[:, None]) * turns[:, None, None] / pixel
    return np.rint(np.stack([places.imag, places.real], axis=-1)).astype(np.int64)


@kernel()
def _best_strips(ground: np.ndarray, rows: np.ndarray, cols: np.ndarray, strips: np.ndarray) -> np.ndarray:
    """The highest mean of `ground` on a strip beside each place, and at least 0."""
    best, sums = np.zeros(len(rows)), np.empty(strips.shape[1])
    for place in range(len(rows)):
        for steps in strips:
            sums[:] = 0
            for line in range(steps.shape[0]):
                for cell in range(steps.shape[1]):
                    row, col = rows[place] + steps[line, cell, 0], cols[place] + steps[line, cell, 1]
                    inside = 0 <= row < ground.shape[0] and 0 <= col < ground.shape[1]
                    sums[line] += ground[row, col] if inside else HIDDEN
            for first in range(len(sums) - WIDTH + 1):
                best[place] = max(best[place], sums[first : first + WIDTH].sum() / (WIDTH * steps.shape[1]))
    return best


def street_likeness(layers: Layers, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Of these cells: 0 on a lawn, 0.5 deep in a wood, 1 on open paving, and more between houses."""
    reach = layers.grid.pixels(TOWN_REACH)
    roofs = box_sum((layers["buildings"] == 1).view(np.uint8), reach)[rows, cols] / (2 * reach + 1) ** 2
    return _best_strips(_ground(layers), rows, cols, _strips(layers.grid.pixel)) + TOWN_BONUS * roofs


def _surface(layers: Layers, settings: Street) -> tuple[np.ndarray, np.ndarray]:
    """High vegetation, and the surface in which discs must stand out."""
    chm = layers["chm"]
    high = (layers["vegetation"] == 1) & ~(chm < settings.min_height)
    if settings.data_term == "mask":
        return high, high
    return high, np.where(high, np.nan_to_num(chm, nan=NOMINAL_HEIGHT), 0)


def _tops(layers: Layers, high: np.ndarray, settings: Street) -> np.ndarray:
    """Where there is height, only cells near a treetop: a crown's rim has contrast too."""
    surface = smooth(layers["chm"], max(settings.smoothing, layers.coarse_pixel), layers.grid)
    tops = high & np.isnan(layers["chm"])
    rows, cols = local_maxima(surface, high & ~tops, settings.site_spacing / layers.grid.pixel, 0.0).T
    reach = layers.grid.pixels(STEM_REACH)
    for down, right in product(range(-reach, reach + 1), repeat=2):
        if down**2 + right**2 <= reach**2:
            tops[(rows + down).clip(0, len(tops) - 1), (cols + right).clip(0, tops.shape[1] - 1)] = True
    return tops & high


def birth_sites(layers: Layers, evidence: Evidence, allowed: np.ndarray, settings: Street) -> process.Sites:
    grid = layers.grid
    by_tops = settings.data_term == "height" and settings.site_spacing > 0 and "chm" in layers
    energy, sizes = best_discs(evidence, _tops(layers, allowed, settings) if by_tops else allowed)
    if settings.site_spacing:
        rows, cols = local_maxima(-energy, energy < 0, settings.site_spacing / grid.pixel, 0.0).T
    else:
        rows, cols = np.nonzero(energy < 0)
    side = grid.pixels(BLOCK)
    north, west = grid.row0 % side, grid.col0 % side  # blocks lie on the map's grid, and not on the tile's
    padded = np.pad(allowed, ((north, -(north + grid.height) % side), (west, -(west + grid.width) % side)))
    cover = padded.reshape(len(padded) // side, side, -1, side).sum(axis=(1, 3))
    block = (rows + north) // side * cover.shape[1] + (cols + west) // side
    order = np.argsort(block, kind="stable")
    rows, cols = rows[order], cols[order]
    blocks, starts, counts = np.unique(block[order], return_index=True, return_counts=True)
    weight = np.rint(16 * np.exp(-BIRTH_BIAS * energy[rows, cols])).astype(np.int64)
    running = np.cumsum(weight)
    running -= np.repeat(running[starts] - weight[starts], counts)
    share = running / np.repeat(running[starts + counts - 1], counts)
    heights = top_heights(layers["chm"], rows, cols, grid.pixels(1.0))
    hectares = cover.ravel()[blocks] * grid.pixel**2 / 1e4
    ends = np.append(starts, len(rows))
    return process.Sites(rows, cols, sizes[rows, cols], heights, share, ends, hectares, grid.row0, grid.col0)


def _off_rows(discs: np.ndarray, sites: process.Sites, grid: Grid, settings: Street) -> np.ndarray:
    """From 0 to 1, how far each site is from a tree in a row. Rows show where the streets are when no map does."""
    from scipy.spatial import KDTree

    heights = discs[:, process.HEIGHT] if settings.use_height else np.full(len(discs), np.nan)
    places = np.column_stack([*grid.xy(discs[:, process.ROW], discs[:, process.COL]), heights])
    members, _ = link_rows(places, RowShape())
    distance, _ = KDTree(places[members, :2]).query(np.column_stack(grid.xy(sites.row, sites.col)))
    return np.minimum(distance / ROW_REACH, 1)


def _cover(high: np.ndarray, sites: process.Sites, grid: Grid) -> np.ndarray:
    """The share of high vegetation around each site. In a wood, some pair of neighbours lines up by chance."""
    from scipy.ndimage import uniform_filter

    return uniform_filter(high.astype(np.float32), 2 * grid.pixels(COVER_REACH) + 1)[sites.row, sites.col]


def _solve(layers: Layers, allowed: np.ndarray, evidence: Evidence, settings: Street, *, by_roads: bool) -> np.ndarray:
    """First all trees, and then those of them that line up."""
    grid, sites = layers.grid, birth_sites(layers, evidence, allowed, settings)
    weights = (float(settings.data_weight), float(settings.overlap_weight), 0.0)
    terms = (settings.use_angle, settings.use_height)
    energy = process.Energy(*weights, *terms, settings.neighbourhood / grid.pixel)
    switch = round(settings.alignment_from * settings.iterations)
    rates = (float(settings.temperature), float(settings.birth_rate), float(settings.cooling))
    schedule = process.Schedule(0, switch, *rates, settings.seed or 0)
    costs = np.zeros(len(sites.row))
    discs = process.anneal(np.empty((0, process.SITE_INDEX + 1)), sites, costs, evidence, energy, schedule)
    if settings.row_weight and settings.use_angle and not by_roads:
        costs += settings.row_weight * _off_rows(discs, sites, grid, settings)
    if settings.cover_weight and not by_roads:
        costs += settings.cover_weight * _cover(allowed, sites, grid)
    if settings.lane_weight and not by_roads:
        costs += settings.lane_weight * (LIKE_A_STREET - street_likeness(layers, sites.row, sites.col))
        costs = costs.clip(0)  # a gain would pay for a second disc on one crown
    weight = settings.alignment_weight_by_roads if by_roads else settings.alignment_weight
    energy = energy._replace(alignment_weight=float(weight))
    schedule = schedule._replace(first=switch, last=settings.iterations)
    return process.settle(process.anneal(discs, sites, costs, evidence, energy, schedule), costs, energy)


def detect(layers: Layers, settings: Street) -> Trees:
    grid = layers.grid
    allowed, surface = _surface(layers, settings)
    near = None
    if settings.roads != "off":
        reach = {"line_distance": settings.line_distance, "polygon_distance": settings.polygon_distance}
        near = near_roads(layers, classes=settings.road_classes, **reach)
    if near is None and settings.roads == "on":  # the survey has roads, but none reach here
        return Trees.empty()
    if near is not None:
        allowed = allowed & near
        if settings.data_term == "mask":  # as in the paper; heights stay whole, since a cut would look like an edge
            surface = allowed
    radii = np.arange(settings.min_radius, settings.max_radius + 1e-6, RADIUS_STEP) / grid.pixel
    evidence = gather(surface, radii, settings.annulus / grid.pixel, settings.min_contrast)
    discs = _solve(layers, allowed, evidence, settings, by_roads=near is not None)
    discs = discs[np.lexsort((discs[:, process.COL], discs[:, process.ROW]))]
    x, y = grid.xy(discs[:, process.ROW], discs[:, process.COL])
    contrast = settings.min_contrast - np.log1p(discs[:, process.DATA])
    return Trees.discs(x, y, discs[:, process.RADIUS] * grid.pixel, discs[:, process.HEIGHT], contrast.clip(0, 1))
