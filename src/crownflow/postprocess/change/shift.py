"""The shift from the earlier survey to the later one, where their heights, or else their images, agree best.

The same windows tell how their ground, their foliage and their colours differ.
"""

from typing import Any

import numpy as np
from scipy import fft, ndimage

from crownflow.geometry.alignment import Shift
from crownflow.geometry.grid import Bounds, Grid
from crownflow.layers.store import UNKNOWN
from crownflow.postprocess.change.flight import Flight, View
from crownflow.postprocess.change.flight_files import FlightFiles
from crownflow.postprocess.change.judging import canopy_looks, planes_of

WINDOW, MAX_WINDOWS = 160, 6  # cells a side, and how many a tile gives
DETAIL, TREND = 0.5, 12.0  # metres; only what lies between these scales is compared
MIN_CORRELATION = 0.15
MIN_OVERLAP = 0.3  # share of the most cells that any shift compares
BARE = 0.3  # metres above the ground
HULL, MIN_CROWN = 2.0, 4.0  # metres: the gaps in a crown that are bridged, and its least height
Heights = dict[str, np.ndarray]


def _plane(view: View, window: Grid, evidence: str) -> np.ndarray:
    if evidence == "image":
        return np.log(view.colours(window)[:2].mean(axis=0).clip(0) + 0.05)
    if evidence == "height":
        return np.sqrt(view["nhm"][view.grid.slices(window)].clip(0))
    canopy = view["canopy"][view.grid.slices(window)]
    return np.where(canopy == UNKNOWN, np.nan, canopy)


def _band_pass(values: np.ndarray, pixel: float) -> tuple[np.ndarray, np.ndarray]:
    known = (~np.isnan(values)).astype(np.float32)
    filled, box = np.nan_to_num(values).astype(np.float32), round(TREND / pixel) | 1
    detail = ndimage.gaussian_filter(filled, DETAIL / pixel) / ndimage.gaussian_filter(known, DETAIL / pixel).clip(1e-3)
    trend = ndimage.uniform_filter(filled, box) / ndimage.uniform_filter(known, box).clip(1e-3)
    return (detail - trend) * known, known


def correlation_sums(later: np.ndarray, earlier: np.ndarray, reach: int, pixel: float) -> np.ndarray:
    """(4, south, east) for each shift of `earlier`: sums of products, of each one's squares, and of cells."""
    (a, a_known), (b, b_known) = _band_pass(later, pixel), _band_pass(earlier, pixel)
    shape = [fft.next_fast_len(side + 2 * reach, real=True) for side in a.shape]
    first, second = (fft.rfft2(planes, shape) for planes in ([a, a * a, a_known], [b, b * b, b_known]))
    sums = fft.irfft2(first[[0, 1, 2, 2]] * second[[0, 2, 1, 2]].conj(), shape)
    return np.roll(sums, (reach, reach), axis=(1, 2))[:, : 2 * reach + 1, : 2 * reach + 1].astype(np.float64)


def best_shift(sums: np.ndarray, pixel: float) -> tuple[tuple[float, float] | None, float]:
    """Metres east and north, or None without a clear peak inside the reach; and the correlation there."""
    products, first, second, cells = sums
    correlation = np.where(cells > MIN_OVERLAP * cells.max(), products / np.sqrt(abs(first * second) + 1e-6), 0)
    row, col = np.unravel_index(correlation.argmax(), correlation.shape)
    peak, reach = float(correlation[row, col]), len(correlation) // 2
    if peak < MIN_CORRELATION or reach in (abs(row - reach), abs(col - reach)):
        return None, peak

    def vertex(before: float, after: float) -> float:
        """Of the parabola through the peak and its two neighbours."""
        return (after - before) / max(2 * (2 * peak - before - after), 1e-9)

    south = row - reach + vertex(correlation[row - 1, col], correlation[row + 1, col])
    east = col - reach + vertex(correlation[row, col - 1], correlation[row, col + 1])
    return (round(float(east * pixel), 2) + 0.0, round(float(-south * pixel), 2) + 0.0), peak


def _windows(later: View, earlier: View, core: Bounds) -> list[Grid]:
    """Those with most canopy in either survey, on ground that both cover."""
    if not earlier.tiles:
        return []
    now, then = later["canopy"], earlier["canopy"]
    useful = (now != UNKNOWN) & (then != UNKNOWN) & ((now == 1) | (then == 1))
    blocks = Grid.covering(core, later.grid.pixel).blocks(WINDOW)
    cells = [np.count_nonzero(useful[later.grid.slices(block)]) for block in blocks]
    return [blocks[index] for index in np.argsort(cells, kind="stable")[::-1][:MAX_WINDOWS] if cells[index]]


def _moved(values: np.ndarray, shift: Shift, pixel: float, order: int) -> np.ndarray:
    return ndimage.shift(values, (-shift[1] / pixel, shift[0] / pixel), order=order, cval=np.nan, prefilter=False)


def _ground_rise(pairs: list[tuple[Heights, Heights]], shift: Shift, pixel: float) -> float | None:
    """The later terrain less the earlier, on bare ground."""
    parts = [(now["dtm"] - _moved(then["dtm"], shift, pixel, 1))[now["nhm"] < BARE] for now, then in pairs]
    rise = np.concatenate([[], *parts])
    return None if np.isnan(rise).all() else round(float(np.nanmedian(rise)), 2)


def _foliage(pairs: list[tuple[Heights, Heights]], shift: Shift, pixel: float) -> float:
    """The later survey's share of high returns over the earlier one's, within the crowns that both have."""
    high, measured = np.ones(2), np.ones(2)
    for now, then in pairs:
        tops = now["returned"], _moved(then["returned"], shift, pixel, 0)
        hulls = [ndimage.maximum_filter(np.nan_to_num(top), round(HULL / pixel) | 1) for top in tops]
        crowns = np.minimum(*hulls) > np.maximum(MIN_CROWN, 0.6 * np.maximum(*hulls))
        high += [np.count_nonzero(crowns & (top > 0.6 * np.maximum(*hulls))) for top in tops]
        measured += [np.count_nonzero(crowns & ~np.isnan(top)) for top in tops]
    later, earlier = high / measured
    return round(float(np.clip(later / earlier, 0.2, 5)), 2)


def _heights(view: View, window: Grid) -> Heights:
    dtm, nhm, count = (view[name][view.grid.slices(window)].copy() for name in ("dtm", "nhm", "count"))
    return {"dtm": dtm, "nhm": nhm, "returned": np.where(count > 0, nhm, np.nan) if "count" in view else nhm}


def measure_shift(later: FlightFiles, earlier: FlightFiles, evidence: str, max_shift: float) -> dict[str, Any]:
    """`evidence` is height, image or canopy: the best that both surveys have."""
    pixel, flights = later.pixel, (Flight(later), Flight(earlier))
    reach = round(max_shift / pixel) + 1
    sums, heights = np.zeros((4, 2 * reach + 1, 2 * reach + 1)), []
    colours = [np.empty((2, 0))], [np.empty((2, 0))]
    for core in later.cores:
        grid = Grid.covering(core, pixel)
        now, then = (flight.view(grid) for flight in flights)
        for window in _windows(now, then, core):
            sums += correlation_sums(_plane(now, window, evidence), _plane(then, window, evidence), reach, pixel)
            heights += [(_heights(now, window), _heights(then, window))] if evidence == "height" else []
            for samples, view in zip(colours, (now, then)):
                if "green" in view:
                    cut = grid.slices(window)
                    samples.append(np.stack([plane[cut][view["canopy"][cut] == 1] for plane in planes_of(view)]))
    measured, correlation = best_shift(sums, pixel) if max_shift else (None, None)
    applied = measured or (0.0, 0.0)
    return {
        "evidence": evidence,
        "measured_shift_m": measured,
        "applied_shift_m": applied,
        "ground_rise_m": _ground_rise(heights, applied, pixel),
        "correlation": correlation and round(correlation, 2),
        "foliage": _foliage(heights, applied, pixel),
        "looks": [canopy_looks(np.hstack(samples)) for samples in colours],
    }
