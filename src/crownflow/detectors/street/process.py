"""The energy of discs, and their births and deaths under annealing. Lengths are in cells."""

import math
from typing import NamedTuple

import numpy as np

from crownflow.geometry.rows import bend, height_difference
from crownflow.kernels import kernel

RADIUS_STEP = 0.5  # metres

ROW, COL, RADIUS, HEIGHT, DATA, RANK, SITE_INDEX = range(7)  # the columns of a table of discs
BIRTH, SITE, SIZE, DEATH, TIE = range(5)  # independent streams of random numbers


class Evidence(NamedTuple):
    """Running sums along the rows of a surface, so that a disc costs its diameter and not its area."""

    sums: np.ndarray  # (row, col + 1, 2): of the surface and of its square, padded by `margin`
    margin: int
    radii: np.ndarray  # cells
    spans: np.ndarray  # (radius, disc or outer disc, row): half widths in cells, -1 beyond the disc
    cells: np.ndarray  # (radius, disc or outer disc)
    min_contrast: float


def gather(surface: np.ndarray, radii: np.ndarray, annulus: float, min_contrast: float) -> Evidence:
    """Lengths are in cells."""
    both = np.column_stack([radii, radii + max(annulus, 1)])
    margin = math.ceil(both.max())
    room = both[..., None] ** 2 - np.arange(-margin, margin + 1) ** 2
    spans = np.where(room < 0, -1, np.sqrt(room.clip(0))).astype(np.int64)
    # Whole centimetres add up exactly, so a disc's energy does not depend on where its tile starts.
    whole = np.pad(np.rint(surface * 100).astype(np.int32), ((margin, margin), (margin + 1, margin)))
    sums = np.empty((*whole.shape, 2), np.int64)
    sums[..., 0], sums[..., 1] = whole, whole * whole
    np.cumsum(sums, axis=1, out=sums)
    return Evidence(sums, margin, radii, spans, (2 * spans + 1).clip(0).sum(axis=2), min_contrast)


@kernel()
def contrast(evidence: Evidence, row: int, col: int, size: int) -> float:
    """The disc's mean less the ring's, in units of the crown's own height. On a mask, that is share less share."""
    sums, spans, cells = evidence.sums, evidence.spans, evidence.cells
    middle = col + evidence.margin
    disc = squares = outer = 0
    for step in range(spans.shape[2]):
        narrow, wide = spans[size, 0, step], spans[size, 1, step]
        if wide >= 0:
            outer += sums[row + step, middle + wide + 1, 0] - sums[row + step, middle - wide, 0]
        if narrow >= 0:
            disc += sums[row + step, middle + narrow + 1, 0] - sums[row + step, middle - narrow, 0]
            squares += sums[row + step, middle + narrow + 1, 1] - sums[row + step, middle - narrow, 1]
    if squares == 0:
        return 0.0
    return (disc / cells[size, 0] - (outer - disc) / (cells[size, 1] - cells[size, 0])) * disc / squares


@kernel()
def data_energy(evidence: Evidence, row: int, col: int, size: int) -> float:
    value, least = contrast(evidence, row, col, size), evidence.min_contrast
    return 1 - value / least if value < least else math.exp(least - value) - 1


@kernel()
def best_discs(evidence: Evidence, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each allowed cell's lowest data energy, and the index of the radius that gives it."""
    energy, sizes = np.ones(allowed.shape, np.float32), np.zeros(allowed.shape, np.uint8)
    for row in range(allowed.shape[0]):
        for col in range(allowed.shape[1]):
            if allowed[row, col]:
                for size in range(len(evidence.radii)):
                    value = data_energy(evidence, row, col, size)
                    if value < energy[row, col]:
                        energy[row, col], sizes[row, col] = value, size
    return energy, sizes


# Multiple births and deaths of discs under annealing. Lengths are in cells.
# Every random number is a hash of a place on the map, the iteration and the seed, and nothing is normalised over the
# scene. Tiles that see the same ground therefore run the same process there.


class Sites(NamedTuple):
    """Where discs can be born, in blocks that each draw at most one birth an iteration."""

    row: np.ndarray
    col: np.ndarray
    size: np.ndarray  # index of the radius that fits best
    height: np.ndarray
    share: np.ndarray  # running share of the block's births
    starts: np.ndarray  # of each block, and the end of the last
    hectares: np.ndarray  # of high vegetation in each block
    row0: int  # of the tile on the map
    col0: int


class Energy(NamedTuple):
    data_weight: float
    overlap_weight: float
    alignment_weight: float
    use_angle: bool
    use_height: bool
    neighbourhood: float


class Schedule(NamedTuple):
    first: int
    last: int  # the iteration that is not run
    temperature: float
    birth_rate: float
    cooling: float
    seed: int


@kernel()
def uniform(row: int, col: int, iteration: int, stream: int, seed: int) -> float:
    """From 0 to 1, by the mixing function of SplitMix64."""
    state = np.uint64(seed)
    for value in ((row << 32) + col, (iteration << 8) + stream):
        state = (state ^ np.uint64(value)) + np.uint64(0x9E3779B97F4A7C15)
        state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        state ^= state >> np.uint64(31)
    return float(state >> np.uint64(11)) / 2.0**53


@kernel()
def overlap(distance: float, first: float, second: float) -> float:
    """The area that two discs share, as a share of the smaller."""
    small, large = min(first, second), max(first, second)
    if distance >= small + large:
        return 0.0
    if distance <= large - small:
        return 1.0
    area = 0.0
    for own, other in ((small, large), (large, small)):
        half = math.acos(min(1.0, max(-1.0, (distance**2 + own**2 - other**2) / (2 * distance * own))))
        area += own**2 * (half - math.sin(2 * half) / 2)
    return area / (math.pi * small**2)


@kernel()
def alignment(discs: np.ndarray, own: int, near: np.ndarray, energy: Energy, enough: float) -> float:
    """The lowest energy over all pairs of `near`, or the first below `enough`; 1 without a pair."""
    best = 1.0
    for index in range(len(near)):
        j = near[index]
        ax, ay = discs[j, COL] - discs[own, COL], discs[j, ROW] - discs[own, ROW]
        for other in range(index):
            k = near[other]
            bx, by = discs[k, COL] - discs[own, COL], discs[k, ROW] - discs[own, ROW]
            total, terms = 0.0, int(energy.use_angle)
            if energy.use_height:
                difference = height_difference(discs[own, HEIGHT], discs[j, HEIGHT], discs[k, HEIGHT])
                if not math.isnan(difference):
                    total, terms = total + difference, terms + 1
            if energy.use_angle and total < best * terms:
                total += bend(ax, ay, bx, by)
            best = min(best, total / max(terms, 1))
            if best < enough:
                return best
    return best


@kernel()
def _births(sites: Sites, evidence: Evidence, rate: float, iteration: int, seed: int, out: np.ndarray) -> int:
    count = 0
    for block in range(len(sites.hectares)):
        site, last = sites.starts[block], sites.starts[block + 1] - 1
        north, east = sites.row[site] + sites.row0, sites.col[site] + sites.col0
        if uniform(north, east, iteration, BIRTH, seed) >= rate * sites.hectares[block]:
            continue
        draw = uniform(north, east, iteration, SITE, seed)
        while site < last and sites.share[site] < draw:
            site += 1
        # Half of the births take the best radius, and the others any, which may suit the neighbours better.
        size = int(uniform(north, east, iteration, SIZE, seed) * 2 * len(evidence.radii))
        size = size if size < len(evidence.radii) else int(sites.size[site])
        row, col = sites.row[site], sites.col[site]
        data = data_energy(evidence, row, col, size)
        if data < 0:  # any other disc would die in this very iteration
            rank = data + 1e-9 * uniform(row + sites.row0, col + sites.col0, size, TIE, seed)
            disc = (float(row), float(col), evidence.radii[size], sites.height[site], data, rank, float(site))
            for column, value in enumerate(disc):
                out[count, column] = value
            count += 1
    return count


@kernel()
def _index(discs: np.ndarray, side: float) -> tuple[np.ndarray, np.ndarray]:
    """A grid of linked lists: the first disc of each cell, and each disc's successor."""
    first = np.full((int(discs[:, ROW].max() / side) + 1, int(discs[:, COL].max() / side) + 1), -1, np.int32)
    following = np.empty(len(discs), np.int32)
    for disc in range(len(discs)):
        row, col = int(discs[disc, ROW] / side), int(discs[disc, COL] / side)
        following[disc], first[row, col] = first[row, col], disc
    return first, following


@kernel()
def deaths(discs: np.ndarray, limits: np.ndarray, energy: Energy) -> np.ndarray:
    """Which discs live on. From the worst data energy to the best, each dies if its energy is above its limit."""
    alive, near = np.ones(len(discs), np.bool_), np.empty(len(discs), np.int64)
    if not len(discs):
        return alive
    aligning = energy.alignment_weight > 0 and (energy.use_angle or energy.use_height)
    widest = discs[:, RADIUS].max()
    side = 2 * widest
    first, following = _index(discs, side)
    for own in np.argsort(-discs[:, RANK], kind="mergesort"):
        y, x, radius = discs[own, ROW], discs[own, COL], discs[own, RADIUS]
        reach = max(radius + widest, energy.neighbourhood if aligning else 0.0)
        room, count = limits[own] - energy.data_weight * discs[own, DATA], 0
        for row in range(max(int((y - reach) / side), 0), min(int((y + reach) / side) + 1, first.shape[0])):
            for col in range(max(int((x - reach) / side), 0), min(int((x + reach) / side) + 1, first.shape[1])):
                other = first[row, col]
                while other >= 0 and room >= 0:
                    if other != own and alive[other]:
                        distance = math.sqrt((discs[other, ROW] - y) ** 2 + (discs[other, COL] - x) ** 2)
                        room -= energy.overlap_weight * overlap(distance, radius, discs[other, RADIUS])
                        if distance < min(radius, discs[other, RADIUS]):  # one crown, whatever the weights
                            room = -1.0
                        # A rival for the same crown is no neighbour to line up with.
                        if max(radius, discs[other, RADIUS]) < distance <= energy.neighbourhood:
                            near[count] = other
                            count += 1
                    other = following[other]
        if aligning and 0 <= room < energy.alignment_weight:
            room -= energy.alignment_weight * alignment(
                discs, own, near[:count], energy, room / energy.alignment_weight
            )
        alive[own] = room >= 0
    return alive


@kernel()
def anneal(
    discs: np.ndarray, sites: Sites, costs: np.ndarray, evidence: Evidence, energy: Energy, schedule: Schedule
) -> np.ndarray:
    """The table of discs after some iterations. `costs` is a further energy for a disc on each site."""
    born = np.empty((len(sites.hectares), discs.shape[1]))
    for iteration in range(schedule.first, schedule.last):
        cooled = schedule.cooling**iteration
        temperature, rate = schedule.temperature * cooled, max(schedule.birth_rate * cooled, 1e-18)
        # The newborn come first, so that they lose against an equal.
        discs = np.concatenate((born[: _births(sites, evidence, rate, iteration, schedule.seed, born)], discs))
        limits = np.empty(len(discs))
        for disc in range(len(discs)):
            row, col = int(discs[disc, ROW]) + sites.row0, int(discs[disc, COL]) + sites.col0
            draw = max(uniform(row, col, iteration, DEATH, schedule.seed), 1e-18)
            # The death rate a / (1 + a), with a = rate × exp(energy / temperature), solved for the energy.
            limits[disc] = temperature * math.log(draw / (1 - draw) / rate) - costs[int(discs[disc, SITE_INDEX])]
        discs = discs[deaths(discs, limits, energy)]
    return discs


def settle(discs: np.ndarray, costs: np.ndarray, energy: Energy) -> np.ndarray:
    """Deaths alone, at no temperature: those that leaned on the last to die go too."""
    while not (alive := deaths(discs, -costs[discs[:, SITE_INDEX].astype(np.int64)], energy)).all():
        discs = discs[alive]
    return discs
