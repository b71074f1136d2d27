"""Generated canopy height models with known crowns: closed and open forests, plantations and towns."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from crownflow.learning.samples import CHANNELS, HEIGHT, Sample

SIDE, STEP, CELL = 48, 0.25, 0.5  # metres: of a stand, of its true surface, and of its height model
LIT_PART = 0.75  # of a conifer's radius; people draw no more, since its lowest branches lie in shade
COUNT = round(SIDE / STEP)
ROWS, COLS = (np.mgrid[:COUNT, :COUNT].astype(np.float32) + 0.5) * STEP


@dataclass(frozen=True)
class Kind:
    """What the trees of one stand have in common."""

    radius: float  # metres, of a typical crown
    variety: float  # spread of the logarithm of the radii
    slenderness: float  # height over radius
    conifers: float  # their share
    spacing: float  # least distance of two stems, as a share of their radii together
    cover: float  # crown area that is attempted, over the stand's area
    lumps: float  # how far branches stand out, as a share of the radius


def _kind(rng: np.random.Generator) -> tuple[str, Kind]:
    u = rng.uniform
    kinds = {
        "conifers": Kind(u(1.1, 2.6), u(0.3, 0.55), u(4, 10), u(0.8, 1), u(0.5, 0.8), u(0.4, 3.5), u(0.1, 0.35)),
        "closed": Kind(np.exp(u(0.4, 1.4)), u(0.2, 0.5), u(5, 11), u(0, 0.3), u(0.58, 0.8), u(3, 6), u(0.05, 0.25)),
        "open": Kind(u(1.5, 5), u(0.25, 0.5), u(2.2, 6), u(0, 0.6), u(0.55, 0.9), u(0.1, 1), u(0.08, 0.3)),
        "planted": Kind(u(0.8, 3), u(0.05, 0.2), u(1.8, 12), rng.integers(2), 0.45, u(0.3, 1), u(0.03, 0.2)),
        "town": Kind(u(2.5, 6), u(0.25, 0.45), u(2.4, 4.2), u(0, 0.2), u(0.5, 0.8), u(0.1, 0.9), u(0.08, 0.25)),
    }
    name = str(rng.choice(list(kinds), p=[0.26, 0.27, 0.15, 0.12, 0.2]))
    return name, kinds[name]


def _noise(rng: np.random.Generator, metres: float) -> np.ndarray:
    field = ndimage.gaussian_filter(rng.standard_normal((COUNT, COUNT), np.float32), metres / STEP, truncate=2.5)
    return field / field.std()


def _rows_of_stems(rng: np.random.Generator, along: float, between: float) -> np.ndarray:
    u, v = np.meshgrid(np.arange(-SIDE, SIDE, along), np.arange(-SIDE, SIDE, between) + rng.uniform(0, between))
    places = (u + 1j * v).ravel() * np.exp(1j * rng.uniform(0, np.pi)) + SIDE / 2 * (1 + 1j)
    stems = np.column_stack([places.real, places.imag]) + rng.normal(0, 0.05 * along, (len(places), 2))
    return stems[(np.abs(stems - SIDE / 2) < SIDE / 2 + 3).all(axis=1) & (rng.random(len(stems)) < 0.9)]


def _stems(name: str, kind: Kind, rng: np.random.Generator) -> np.ndarray:
    """(tree, 3) x, y and radius. The large trees take their places first."""
    count = min(round(kind.cover * (SIDE + 6) ** 2 / (np.pi * kind.radius**2)) + 1, 1200)
    places = rng.uniform(-3, SIDE + 3, (count, 2))
    radii = np.sort(kind.radius * np.exp(rng.normal(0, kind.variety, count)))[::-1].clip(0.6, 12.5)
    if name in ("planted", "town"):
        along = kind.radius * rng.uniform(1.1 if name == "planted" else 1.3, 2.6)
        rows = _rows_of_stems(rng, along, along * rng.uniform(1, 1.5) if name == "planted" else rng.uniform(14, 40))
        in_rows = kind.radius * np.exp(rng.normal(0, kind.variety / 2, len(rows)))
        others = count if name == "town" else 0
        places, radii = np.vstack([rows, places[:others]]), np.concatenate([in_rows, radii[:others]])
    free = np.ones(len(radii), bool)
    for index, (place, radius) in enumerate(zip(places, radii)):
        if free[index]:
            later = np.s_[index + 1 :]
            free[later] &= np.hypot(*(places[later] - place).T) > kind.spacing * (radius + radii[later])
    return np.column_stack([places, radii])[free]


def _crowns(name: str, kind: Kind, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The surface, and the number of the tree that is on top in each place, from 1. A conifer's skirt is 0."""
    surface, owner = np.zeros((COUNT, COUNT), np.float32), np.zeros((COUNT, COUNT), np.int32)
    fine, coarse = _noise(rng, 0.4), _noise(rng, 1.0)
    for number, (x, y, radius) in enumerate(_stems(name, kind, rng), 1):
        near = tuple(
            slice(max(int((c - 1.6 * radius) / STEP), 0), max(int((c + 1.6 * radius) / STEP), 0)) for c in (y, x)
        )
        offset = ((COLS[near] - x) + 1j * (ROWS[near] - y)) * np.exp(1j * rng.uniform(0, np.pi))
        stretch, is_conifer = np.exp(rng.normal(0, 0.12)), rng.random() < kind.conifers
        lumps = np.roll((fine if radius < 3 else 0.5 * fine + coarse)[near], rng.integers(0, 9, 2), (0, 1))
        reach = np.hypot(offset.real * stretch, offset.imag / stretch) / radius * (1 + 0.1 * lumps)
        evenness = 0.3 if name == "closed" else 0.8
        top = kind.slenderness * kind.radius * (radius / kind.radius) ** evenness * np.exp(rng.normal(0, 0.1))
        top = float(np.clip(top, 2.2, 60))
        if is_conifer:
            drop = min(0.7 * top, radius * rng.uniform(2, 4.5)) * reach.clip(0) ** rng.uniform(0.9, 1.5)
        else:
            depth = min(0.65 * top, radius * rng.uniform(0.5, 1.5))
            drop = depth * (1 - np.sqrt((1 - reach.clip(0, 1) ** rng.uniform(1.5, 2.6)).clip(0.03)))
        height = np.where(reach < 1, top - drop + kind.lumps * min(radius, 4) * lumps, 0)
        is_drawn = reach < (LIT_PART if is_conifer else 1)
        owner[near] = np.where(height > surface[near], number * is_drawn, owner[near])
        surface[near] = np.maximum(surface[near], height)
    return surface, owner


def _other_things(name: str, surface: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Shrubs or an understorey; in the open also tall crops, hedges, poles, and roofs that no mask removed."""
    other = np.zeros((COUNT, COUNT), np.float32)
    if name == "closed" and rng.random() < 0.7:
        other = rng.uniform(0.45, 0.8) * np.median(surface) + 1.5 * _noise(rng, 1.5) + 0.5 * _noise(rng, 0.4)
    elif rng.random() < 0.6:
        highest = rng.uniform(1, 1.8)
        other = (highest * (_noise(rng, rng.uniform(0.6, 2)) - rng.uniform(-1, 1.5))).clip(0, highest)
        other *= 1 + 0.15 * _noise(rng, 0.4)
    if name in ("town", "open") and rng.random() < 0.2:
        in_field = ((COLS + 1j * ROWS - SIDE / 2 * (1 + 1j)) * np.exp(1j * rng.uniform(0, 7))).real > rng.uniform(
            -25, 10
        )
        crop = rng.uniform(1.5, 4) + rng.uniform(0, 0.3) * _noise(rng, 1.5) + rng.uniform(0, 0.2) * _noise(rng, 0.3)
        other = np.where(in_field, crop, other)
    for _ in range(rng.integers(0, 6) if name in ("town", "open") else 0):
        offset = (COLS + 1j * ROWS - complex(*rng.uniform(0, SIDE, 2))) * np.exp(1j * rng.uniform(0, np.pi))
        along, across = np.abs(offset.real), np.abs(offset.imag)
        hedge = (along < rng.uniform(3, 15)) * (across < rng.uniform(0.4, 0.9)) * rng.uniform(1, 3)
        pole = (np.abs(offset) < 0.35) * rng.uniform(4, 10)
        width = rng.uniform(2, 7)
        roof = (along < width * rng.uniform(1, 2)) * (across < width)
        roof = roof * (rng.uniform(3, 12) + (width - across) * rng.choice([0, 0.5, 0.9]))
        other = np.maximum(other, [hedge, pole, roof][rng.integers(3)])
    return other


def _as_measured(surface: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The highest of a laser's pulses in each cell, with empty cells filled. Some pulses sink into the crowns."""
    cell, density = rng.choice([CELL, 1.0], p=[0.6, 0.4]), np.exp(rng.uniform(np.log(2), np.log(30)))
    rows, cols = rng.integers(0, COUNT, (2, round(density * SIDE**2)))
    heights = surface[rows, cols]
    heights = heights - rng.exponential(rng.uniform(0.005, 0.04), len(rows)) * heights
    heights *= np.where(rng.random(len(rows)) < rng.uniform(0, 0.25), rng.random(len(rows)), 1)
    per_cell = round(cell / STEP)
    model = np.full((COUNT // per_cell,) * 2, -1, np.float32)
    np.maximum.at(model, (rows // per_cell, cols // per_cell), heights.clip(0))
    empty = model < 0
    model = model[tuple(ndimage.distance_transform_edt(empty, return_distances=False, return_indices=True))]
    model = np.where(empty, ndimage.uniform_filter(model, 3), model)
    if rng.random() < 0.9:
        around = ndimage.median_filter(model, 3)
        model = np.where(model < around - rng.uniform(0.3, 2), around, model)
    if cell == CELL and rng.random() < 0.25:  # some tools spread each point over the cells around it
        model = ndimage.grey_closing(model, 3)
    if rng.random() < 0.2:  # image matching gives rounded surfaces
        model = ndimage.gaussian_filter(model, rng.uniform(0.3, 0.7) / cell)
    if rng.random() < 0.25:  # a published model may leave out low vegetation
        model *= model > rng.uniform(1, 3)
    return ndimage.zoom(model, cell / CELL, order=int(rng.random() < 0.8), mode="nearest", grid_mode=True)


def make_stand(seed: int) -> Sample:
    rng = np.random.default_rng([seed, 13])
    name, kind = _kind(rng)
    surface, owner = _crowns(name, kind, rng)
    other = _other_things(name, surface, rng)
    owner[other > surface] = 0
    boxes, areas = [], np.bincount(owner.ravel()) * STEP**2
    for number, part in enumerate(ndimage.find_objects(owner), 1):
        if part and areas[number] > 0.7:
            rows, cols = np.nonzero(owner[part] == number)
            # Without the tips of branches, which nobody would draw.
            (left, right), (top, bottom) = (np.percentile(at, [1, 99]) + np.array([0, 1]) for at in (cols, rows))
            boxes.append(np.array([left, top, right, bottom]) + [part[1].start, part[0].start] * 2)
    heights = _as_measured(np.maximum(surface, other), rng)
    values = np.full((len(CHANNELS), *heights.shape), np.nan, np.float16)
    values[HEIGHT] = heights
    return Sample(
        values=values,
        supervised=np.ones(heights.shape, bool),
        crowns=(owner[::2, ::2] > 0).astype(np.float16),
        boxes=(np.reshape(boxes, (-1, 4)) * STEP / CELL).astype(np.float32),
        trust=np.ones((len(boxes), 2), np.float32),
        bounds=np.array([0, 0, SIDE, SIDE]),
        group=np.array(seed),
    )
