"""Training crops, each made afresh: a mosaic of turned, zoomed and recoloured pieces of samples, with its targets."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch.nn import functional

from crownflow.detectors.fusion.settings import PIXEL, STRIDE
from crownflow.geometry.boxes import areas
from crownflow.kernels import kernel
from crownflow.learning.samples import HEIGHT, Sample

# What a crop asks of the maps. DISTANCES are the pixels to the sides of the nearest box, and AWAY is the distance
# from its centre, where 1 is its rim. Each weight is 0 where nothing is known.
DISTANCES, AWAY, SCORE_WEIGHT, SIZE_TRUST = slice(0, 4), 4, 5, 6
IS_CANOPY, CANOPY_WEIGHT, IS_DEAD, DEAD_WEIGHT = 7, 8, 9, 10
TARGETS = 11
BLUE, NIR = 2, 3
MIN_PIECE = 10  # cells
MIN_SEEN, MIN_SIDE = 0.2, 3  # the share of a box, and its pixels, that a piece must show
MIN_HALF_SIDE, TYPICAL_SIDE = 8, 35  # pixels
CANOPY_HEIGHT = 2.0  # metres
OPEN_GROUND = 1.5  # without heights, ground this far from every crown is taken for open
GUESS_WEIGHT = 0.3  # of canopy that is guessed from boxes
FINE = 0.25  # metres; only finer photos show whether a tree is dead


@dataclass(frozen=True)
class Pool:
    """Samples that fill `share` of the pieces."""

    samples: Sequence[Sample]
    share: float = 1.0
    zoom: tuple[float, float] = (0.7, 1.4)  # 1 shows them as prediction first does
    variety: float = 1.0  # strength of the changes in colour, sharpness and height


class Piece(NamedTuple):
    colours: torch.Tensor  # (4, row, col) pixels; empty for the height network
    heights: torch.Tensor  # (row, col) cells
    supervised: torch.Tensor
    crowns: torch.Tensor
    trees: np.ndarray  # (tree, 7): the box in pixels, how sure the tree is, how sure its size, and whether it is dead


class Batch(NamedTuple):
    colours: torch.Tensor
    heights: torch.Tensor
    targets: torch.Tensor
    first: tuple[int, int]  # the token at which the encoder's windows begin


def _resized(values: torch.Tensor, shape: Sequence[int], mode: str = "bilinear") -> torch.Tensor:
    shrinks = mode == "bilinear" and values.shape[-1] > 1.5 * shape[1]
    return functional.interpolate(values[None], tuple(shape), mode=mode, antialias=shrinks)[0]


def _coarsened(values: torch.Tensor, factor: float) -> torch.Tensor:
    coarse = [max(2, round(side / factor)) for side in values.shape[1:]]
    return _resized(_resized(values, coarse, "area"), values.shape[1:])


def _cut(sample: Sample, scale: np.ndarray, shape: tuple[int, int], rng: np.random.Generator, photo: bool) -> Piece:
    """`scale` has the pixels of the piece in one of the sample's, down and across. `shape` is in cells."""
    size = np.array(sample.supervised.shape)
    span = np.minimum(np.round(np.array(shape) * STRIDE / scale).astype(int), size).clip(1)
    start = rng.integers(0, size - span + 1)
    window = np.s_[..., start[0] : start[0] + span[0], start[1] : start[1] + span[1]]

    def part(values: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(np.array(values[window])).float()

    pixels = [STRIDE * side for side in shape]
    colours = _resized(part(sample.values[:HEIGHT]), pixels) if photo else torch.empty(0, *pixels)
    # Prediction reads heights as they are stored, or interpolated.
    heights = _resized(part(sample.values[HEIGHT:]), shape, str(rng.choice(["bilinear", "nearest-exact"])))[0]
    supervised, crowns = (
        _resized(part(v[None]), shape, "nearest-exact")[0] for v in (sample.supervised, sample.crowns)
    )
    whole = (sample.boxes - np.tile(start[::-1], 2)) * np.tile((pixels / span)[::-1], 2)
    boxes = whole.clip(0, pixels[::-1] * 2)
    seen = (areas(boxes) > MIN_SEEN * areas(whole)) & ((boxes[:, 2:] - boxes[:, :2]).min(axis=1) > MIN_SIDE)
    dead = sample.dead if len(sample.dead) else np.full(len(boxes), np.nan)
    return Piece(colours, heights, supervised, crowns, np.column_stack([boxes, sample.trust, dead])[seen])


def _turned(piece: Piece, *, transpose: bool, flips: Sequence[bool]) -> Piece:
    rasters, trees = list(piece[:-1]), piece.trees.copy()
    if transpose:
        rasters, trees[:, :4] = [values.transpose(-1, -2) for values in rasters], trees[:, [1, 0, 3, 2]]
    for axis, edges, flip in zip((-2, -1), ([1, 3], [0, 2]), flips):
        if flip:
            trees[:, edges] = STRIDE * rasters[1].shape[axis] - trees[:, edges[::-1]]
            rasters = [values.flip(axis) for values in rasters]
    return Piece(*rasters, trees)  # type: ignore[call-arg, arg-type]


def _with_pasted(piece: Piece, crown: Sample, side: float, rng: np.random.Generator) -> Piece:
    """The picture of a single crown is blended in, so that its box is `side` pixels wide whether dead or alive.

    Ground without data takes the whole box.
    """
    scale = side / math.sqrt(areas(crown.boxes)[0])
    shape = tuple(max(2, round(each * scale / STRIDE)) for each in crown.supervised.shape)
    room = np.subtract(piece.heights.shape, shape)
    if room.min() < 0:
        return piece
    pasted = _cut(crown, np.full(2, scale / 2), shape, rng, True)  # type: ignore[arg-type]
    pasted = _turned(pasted, transpose=False, flips=(rng.random(2) < 0.5).tolist())
    if not len(pasted.trees):
        return piece
    row, col = rng.integers(0, room + 1)
    box = pasted.trees[0, :4]
    down, across = (
        (torch.arange(STRIDE * cells) + 0.5 - (low + high) / 2) / ((high - low) / 2)
        for cells, low, high in zip(shape, box[1::-1], box[:1:-1])
    )
    opacity = ((1.15 - (down[:, None] ** 2 + across**2).sqrt()) / 0.25).clamp(0, 1).float()
    under = piece.colours[:3, STRIDE * row : STRIDE * (row + shape[0]), STRIDE * col : STRIDE * (col + shape[1])]
    under.copy_(torch.where(under.isnan() & (down[:, None].abs() < 1) & (across.abs() < 1), pasted.colours[:3], under))
    under.lerp_(pasted.colours[:3], opacity)
    covered, cells = opacity[STRIDE // 2 :: STRIDE, STRIDE // 2 :: STRIDE] > 0.5, np.s_[row:, col:]
    for values, fill in ((piece.heights, np.nan), (piece.supervised, 1), (piece.crowns, 1)):
        values[cells][: shape[0], : shape[1]][covered] = fill
    tree = pasted.trees[:1] + STRIDE * np.array([col, row, col, row, 0, 0, 0])
    shared = (np.minimum(piece.trees[:, 2:4], tree[:, 2:4]) - np.maximum(piece.trees[:, :2], tree[:, :2])).clip(0)
    return piece._replace(trees=np.vstack([piece.trees[shared.prod(axis=1) < 0.5 * areas(piece.trees[:, :4])], tree]))


def _recoloured(piece: Piece, rng: np.random.Generator, variety: float) -> Piece:
    """As another camera, season or publisher would show it."""
    colours, shows_death = piece.colours, True

    def factor(low: float, high: float) -> float:
        return float(rng.uniform(low, high) ** variety)

    if rng.random() < 0.25 * variety:
        colours = _coarsened(colours, coarseness := rng.uniform(1.3, 4))
        shows_death = coarseness < 2
    elif rng.random() < 0.3 * variety:
        colours = colours + 1.2 * (colours - _coarsened(colours, rng.uniform(3, 8))).nan_to_num()
    if rng.random() < 0.1 * variety:  # stretched by a GIS
        limits = colours[:, ::4, ::4].flatten(1).nanquantile(torch.tensor([0.02, 0.98]), dim=1)[..., None, None]
        colours = (colours - limits[0]) / (limits[1] - limits[0]).clamp(min=0.1)
    grey, is_grey = colours[:3].nanmean(dim=0), rng.random() < 0.04 * variety
    colours = torch.cat([grey + (colours[:3] - grey) * (0 if is_grey else factor(0.5, 1.8)), colours[3:]])
    mean, gains = grey.nanmean(), torch.tensor([factor(0.9, 1.1) for _ in colours])[:, None, None] * factor(0.6, 1.25)
    colours = (((colours - mean) * factor(0.7, 1.5) + mean) * gains).clamp_(1e-3, 1) ** factor(0.67, 1.65)
    if rng.random() < 0.15 * variety:  # a slanting edge of the survey, which may cut off a patch of lawn like a crown
        angle, (rows, cols) = rng.uniform(0, 2 * np.pi), colours.shape[1:]
        onward = (torch.linspace(-1, 1, rows) * math.sin(angle))[:, None] + torch.linspace(-1, 1, cols) * math.cos(
            angle
        )
        colours[:, onward > rng.uniform(0.1, 0.8)] = np.nan
    bands = rng.random()
    if is_grey or bands < 0.35 * variety:
        colours[NIR] = np.nan
    elif bands < 0.5 * variety and not colours[NIR].isnan().all():
        colours[BLUE] = np.nan
    if is_grey or not shows_death:
        piece.trees[:, 6] = np.nan
    return piece._replace(colours=colours)


def _spoiled(piece: Piece, other: Piece, rng: np.random.Generator) -> Piece:
    """Mostly, the photo or the heights are as bad as they are in some surveys. `other` is another place."""
    colours, heights, fault = piece.colours, piece.heights, rng.random()
    if fault < 0.17:
        colours = _coarsened(colours, rng.uniform(2, 9))
    elif fault < 0.27:
        metres, angle = rng.uniform(2, 8), rng.uniform(0, 2 * np.pi)
        colours = colours.roll([round(metres / PIXEL * f(angle)) for f in (math.sin, math.cos)], (1, 2))
    elif fault < 0.32:
        colours = _coarsened(colours, 40)  # haze, cloud or bare ground
    elif fault < 0.4:
        colours = _resized(other.colours, colours.shape[1:])
    elif fault < 0.5:  # from image matching, which rounds crowns and misses small ones
        heights = _coarsened(heights[None], rng.uniform(2, 7))[0]
    elif fault < 0.65:  # and flattens an orchard to a metre or two
        heights = _coarsened(heights[None], rng.uniform(1.5, 5))[0]
        heights = heights * rng.uniform(1, 5) / heights.nan_to_num().max().clamp(min=5)
    return piece._replace(colours=colours, heights=heights)


@kernel()
def _nearest_boxes(boxes: np.ndarray, rows: int, cols: int) -> tuple[np.ndarray, np.ndarray]:
    """For each cell, the box whose centre is nearest in units of that box's size, and that distance."""
    nearest, away = np.zeros((rows, cols), np.int64), np.full((rows, cols), 9.0, np.float32)
    for index in range(len(boxes)):
        left, top, right, bottom = boxes[index]
        x, y = (left + right) / 2, (top + bottom) / 2
        across, down = max((right - left) / 2, MIN_HALF_SIDE), max((bottom - top) / 2, MIN_HALF_SIDE)
        for row in range(max(int((y - 2 * down) / STRIDE), 0), min(int((y + 2 * down) / STRIDE) + 1, rows)):
            for col in range(max(int((x - 2 * across) / STRIDE), 0), min(int((x + 2 * across) / STRIDE) + 1, cols)):
                here = np.hypot(((col + 0.5) * STRIDE - x) / across, ((row + 0.5) * STRIDE - y) / down)
                if here < away[row, col]:
                    nearest[row, col], away[row, col] = index, here
    return nearest, away


def targets_of(piece: Piece) -> torch.Tensor:
    """(TARGETS, row, col) on the piece's cells."""
    heights, supervised, crowns = (values.numpy() for values in piece[1:4])
    trees = piece.trees if len(piece.trees) else np.array([[-99, -99, -90, -90, 0, 0, np.nan]])
    nearest, away = _nearest_boxes(np.ascontiguousarray(trees[:, :4]), *heights.shape)
    left, top, right, bottom, sure, sized, dead = np.moveaxis(trees[nearest], 2, 0)
    y, x = (np.indices(heights.shape) + 0.5) * STRIDE
    out = np.zeros((TARGETS, *heights.shape), np.float32)
    out[DISTANCES], out[AWAY] = np.clip([x - left, y - top, right - x, bottom - y], 0.5, None), away
    # A small crown has few cells, so each counts for more.
    balance = (TYPICAL_SIDE / np.sqrt((right - left) * (bottom - top))).clip(0.3, 2.5)
    out[SCORE_WEIGHT], out[SIZE_TRUST] = supervised * np.where(away < 1, balance * sure, 1), sized
    is_guessed = (crowns == 1) | ((crowns == 0) & (away > OPEN_GROUND))
    guess_weight = GUESS_WEIGHT if len(piece.trees) else 1
    out[IS_CANOPY] = np.where(np.isnan(heights), crowns == 1, heights > CANOPY_HEIGHT)
    out[CANOPY_WEIGHT] = np.where(np.isnan(heights), guess_weight * is_guessed, 1)
    out[IS_DEAD], out[DEAD_WEIGHT] = dead == 1, balance**2 * (away < 0.7) * ~np.isnan(dead)
    return torch.from_numpy(out)


@dataclass(frozen=True)
class Crops:
    """Call it with a random generator to get a batch."""

    pools: Sequence[Pool]
    cells: int  # along a crop's side
    count: int  # crops in a batch
    photo: bool = True  # False leaves the colours out
    spoil: bool = False  # for the gate
    single_crowns: Sequence[Pool] = ()  # pictures of one crown each, dead or alive, to paste into fine photos
    pasting: float = 0.4  # the share of the pieces that get some; the more pieces, the more crowns in each
    alone: float = 0.0  # the share of those that show nothing else, so that a crown is judged by its own look

    def __post_init__(self) -> None:
        choices = [(pool, sample) for pool in self.pools for sample in pool.samples]
        sizes = [np.array([sample.supervised.size for sample in pool.samples]) for pool in self.pools]
        chances = np.concatenate([pool.share * size / size.sum() for pool, size in zip(self.pools, sizes)])
        object.__setattr__(self, "_choices", (choices, np.cumsum(chances / chances.sum())))

    def _piece(self, shape: tuple[int, int], rng: np.random.Generator) -> Piece:
        """At most `shape` cells; less if the sample is smaller."""
        choices, cumulated = self._choices  # type: ignore[attr-defined]
        pool, sample = choices[min(np.searchsorted(cumulated, rng.random()), len(choices) - 1)]
        zoom = math.exp(rng.uniform(*np.log(pool.zoom)))
        scale, transpose = sample.pixel / PIXEL * zoom * np.exp(rng.normal(0, 0.06, 2)), rng.random() < 0.5
        extent = np.round(np.array(sample.supervised.shape) * scale / STRIDE).astype(int).clip(1)
        rows, cols = np.minimum(shape[::-1] if transpose else shape, extent).tolist()
        piece = _cut(sample, scale, (rows, cols), rng, self.photo)
        piece = _turned(piece, transpose=transpose, flips=(rng.random(2) < 0.5).tolist())
        if sample.pixel > FINE:
            piece.trees[:, 6] = np.nan
        elif self.single_crowns and rng.random() < self.pasting:
            if self.alone and rng.random() < self.alone:
                piece = piece._replace(colours=piece.colours * np.nan, trees=piece.trees[:0])
            shares = np.array([each.share for each in self.single_crowns])
            for _ in range(1 + rng.poisson(self.pasting**2 * rows * cols / 200)):
                crowns = self.single_crowns[rng.choice(len(shares), p=shares / shares.sum())].samples
                side = math.exp(rng.uniform(math.log(16), math.log(70)))
                piece = _with_pasted(piece, crowns[int(rng.integers(len(crowns)))], side, rng)
        if not self.photo or self.spoil:
            piece = piece._replace(heights=piece.heights * math.exp(rng.normal(0, 0.15 * pool.variety)))
        return _recoloured(piece, rng, pool.variety) if self.photo else piece

    def _crop(self, rng: np.random.Generator) -> tuple[torch.Tensor, ...]:
        side, pixels = self.cells, STRIDE * self.cells
        colours = torch.full((4 * self.photo, pixels, pixels), np.nan)
        heights, targets = torch.full((1, side, side), np.nan), torch.zeros(TARGETS, side, side)
        targets[DISTANCES], targets[AWAY], targets[SCORE_WEIGHT] = 1, 9, 1  # ground without data has no tree
        free = [(0, 0, side, side)]
        while free:
            top, left, rows, cols = free.pop()
            if min(rows, cols) < MIN_PIECE:
                continue
            # More pieces make a batch more varied, and whole ones show wide crowns.
            wanted = [n if n < 4 * MIN_PIECE or rng.random() < 0.6 else rng.integers(n // 3, n) for n in (rows, cols)]
            piece = self._piece((int(wanted[0]), int(wanted[1])), rng)
            wanted_maps, (height, width) = targets_of(piece), piece.heights.shape
            if self.spoil:
                piece = _spoiled(piece, self._piece((height, width), rng), rng)
            cells = np.s_[:, top : top + height, left : left + width]
            colours[:, STRIDE * top :, STRIDE * left :][:, : STRIDE * height, : STRIDE * width] = piece.colours
            heights[cells], targets[cells] = piece.heights, wanted_maps
            gap = int(rng.integers(2, 8)) * (rng.random() < 0.4)  # as at the edge of a survey
            free.append((top + height + gap, left, rows - height - gap, cols))
            free.append((top, left + width + gap, height, cols - width - gap))
        has_data = ~(colours[0, STRIDE // 2 :: STRIDE, STRIDE // 2 :: STRIDE] if self.photo else heights[0]).isnan()
        targets[CANOPY_WEIGHT] *= has_data
        targets[SCORE_WEIGHT] *= has_data | (targets[AWAY] > 1)
        return colours, heights, targets

    def __call__(self, rng: np.random.Generator) -> Batch:
        colours, heights, targets = (torch.stack(part) for part in zip(*(self._crop(rng) for _ in range(self.count))))
        tokens = self.cells // STRIDE
        row, col = (rng.integers(2, tokens - 1, 2) * (rng.random(2) < 0.5)).tolist()
        return Batch(colours, heights, targets, (row, col))
