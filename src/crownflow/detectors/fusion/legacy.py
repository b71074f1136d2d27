"""Models of formats 1 and 2: their networks, how they predict, and how they go on learning from labels.

Format 1 is one compact network. Format 2 adds heads on the unchanged encoder and a height network, and looks at three
scales. Both read `values`: the colours and the height in pixels of which two make a cell. Their planes are the logit
of a centre, the pixels to the sides of its box, and the logits of a crown and (in format 2) of canopy.
"""

import math
from pathlib import Path

import numpy as np
import torch
from scipy.ndimage import distance_transform_edt
from torch import nn
from torch.nn import functional

from crownflow.detectors.fusion.crops import Batch
from crownflow.detectors.fusion.encoder import FEATURES, TOKEN, WINDOW, Encoder, encode, windows
from crownflow.detectors.fusion.losses import box_loss
from crownflow.detectors.fusion.networks import SCORE, SIDES, HeightNetwork, doubled, normalised, packed, with_blue
from crownflow.detectors.fusion.outlines import boxes_at_peaks, canopy_mask, outlined, without_overlaps
from crownflow.detectors.fusion.settings import Fusion, architecture_in
from crownflow.detectors.tiles import with_heights
from crownflow.geometry.boxes import areas
from crownflow.geometry.grid import Grid
from crownflow.geometry.tiling import HALO
from crownflow.inventory.table import Trees
from crownflow.layers.store import Layers
from crownflow.learning.model import Model, ModelCard
from crownflow.learning.networks.blocks import Block, conv, load_weights, stored_names, unit
from crownflow.learning.networks.device import pick_device, share_among_threads
from crownflow.learning.samples import CHANNELS, heights_on, map_boxes, stack
from crownflow.learning.validation import calibrated

PROJECTED = 96
SCALES, SCALE_WEIGHTS = (1, 2, 4), (1.0, 1.0, 0.5)
BEST_SIDE, SIDE_RANGE = 18, 0.6  # pixels across the crown that a scale sees best, and the spread of its logarithm
HEIGHT_SHARE = 0.15
TYPICAL_SIDE, SIZE_POWER = 20, 0.9  # a large crown's peak is low, so its odds are raised by its size
VIEWS = [((), 1), ((2, 3), 2 / 3), ((2,), 1), ((3,), 2 / 3)]  # of format 1: the axes that each flips, and its zoom
BLOCK, MARGIN = 768, 128  # pixels


def _as_planes(out: torch.Tensor) -> torch.Tensor:
    return torch.cat([out[:, :1], 10 * out[:, SIDES].clamp(-3, 2.5).exp(), out[:, SIDES.stop :]], 1).float()


def _features(values: torch.Tensor, pixel: float) -> tuple[torch.Tensor, torch.Tensor]:
    """Colours at full size, and the rest at half size."""
    cells = functional.avg_pool2d(values, 2)
    red, green, _, nir, height = cells.split(1, 1)
    known = (~cells.isnan()).float()
    level = torch.cat([height.nan_to_num(), known[:, 4:]], 1)
    level = functional.avg_pool2d(functional.avg_pool2d(level, (7, 1), 1, (3, 0)), (1, 7), 1, (0, 3))
    others = [
        (nir - 0.45) / 0.225,
        3 * (nir - red) / (nir + red + 0.02),
        8 * (green - red) / (green + red + 0.02),
        height / 12,
        height.clamp(0, 3) / 1.5,
        2 * torch.tanh((height - level[:, :1] / level[:, 1:].clamp(min=1e-3)) / 2),
        known[:, 1:],
        math.log2(pixel / 0.2) * known.amax(1, keepdim=True),
    ]
    return packed(((with_blue(values) - 0.45) / 0.225).nan_to_num_()), packed(torch.cat(others, 1).nan_to_num_())


class Compact(nn.Module):
    def __init__(self, planes: int) -> None:
        super().__init__()
        self.conv1, self.bn1 = conv(3, 64, 7, 2), nn.BatchNorm2d(64)
        self.side, self.join = nn.Sequential(unit(11, 16), unit(16, 16)), conv(16, 64, 3, 2)
        self.layer1 = nn.Sequential(Block(64, 64), Block(64, 64))
        self.layer2 = nn.Sequential(Block(64, 128), Block(128, 128))
        self.layer3 = nn.Sequential(Block(128, 256))
        self.from3, self.from2, self.from1 = unit(256, 64, 1), unit(128, 64, 1), unit(64, 64, 1)
        self.from0, self.from_side = unit(64, 24, 1), conv(16, 24, 1)
        self.up2, self.up1, self.up0 = unit(64, 64), nn.Sequential(unit(64, 48), unit(48, 24, 1)), unit(24, 24)
        self.head = nn.Conv2d(24, planes, 1)

    def forward(self, values: torch.Tensor, pixel: float = 0.2) -> torch.Tensor:
        rgb, others = _features(values, pixel)
        stem, side = self.bn1(self.conv1(rgb)).relu_(), self.side(others)
        first = self.layer1(functional.max_pool2d(stem, 3, 2, 1) + self.join(side))
        second = self.layer2(first)
        x = self.up2(doubled(self.from3(self.layer3(second))) + self.from2(second))
        x = self.up1(doubled(x) + self.from1(first))
        return _as_planes(self.head(self.up0(doubled(x) + self.from0(stem) + self.from_side(side))))


class Head(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.project = nn.Linear(FEATURES, PROJECTED, bias=False)
        self.stem, self.down1, self.down2 = unit(23, 24), unit(24, 32, stride=2), unit(32, PROJECTED, stride=2)
        self.tokens = Block(PROJECTED, PROJECTED)
        self.wide = nn.Sequential(unit(PROJECTED, PROJECTED, stride=2), unit(PROJECTED, PROJECTED))
        self.joined = unit(PROJECTED, PROJECTED)
        self.quarters, self.up1 = conv(PROJECTED, 4 * 32, 1), nn.Sequential(unit(32, 48), unit(48, 24, 1))
        self.up0, self.out = unit(24, 24), nn.Conv2d(24, 7, 1)

    def forward(self, values: torch.Tensor, projected: torch.Tensor) -> torch.Tensor:
        """`projected` is (batch, row, col, PROJECTED), with one token for 8 pixels."""
        rgb, others = _features(values, 0.2)
        cells = self.stem(packed(torch.cat([functional.pixel_unshuffle(rgb, 2), others], 1)))
        halves = self.down1(cells)
        x = self.tokens(projected.permute(0, 3, 1, 2) + self.down2(halves))
        x = self.joined(x + doubled(self.wide(x)))
        x = self.up1(functional.pixel_shuffle(self.quarters(x), 2) + halves)
        return _as_planes(self.out(self.up0(doubled(x) + cells)))


class General(nn.Module):
    """Format 2."""

    def __init__(self, more_heads: int) -> None:
        super().__init__()
        self.head, self.compact, self.height = Head(), Compact(7), HeightNetwork(7)
        self.more_heads = nn.ModuleList(Head() for _ in range(more_heads))

    @property
    def heads(self) -> list[Head]:
        return [module for module in (self.head, *self.more_heads) if isinstance(module, Head)]


def load_networks(folder: Path) -> Compact | General:
    numbers = {name.split(".")[1] for name in stored_names(folder, "fusion") if name.startswith("more_heads.")}
    networks = General(len(numbers)) if architecture_in(folder).networks else Compact(6)
    load_weights(folder, networks, "fusion")
    return networks.eval().to(pick_device(), memory_format=torch.channels_last)  # type: ignore[call-overload]


def published_encoder(path: str) -> Encoder:
    encoder = Encoder().eval().requires_grad_(False)
    encoder.read_published(Path(path))
    return encoder.to(pick_device())


def _resized(planes: torch.Tensor, zoom: float) -> torch.Tensor:
    size = [round(side * zoom) for side in planes.shape[2:]]
    return planes if zoom == 1 else functional.interpolate(planes, size, mode="bilinear")


def _as_chances(planes: torch.Tensor) -> torch.Tensor:
    return torch.cat([planes[:1].sigmoid(), planes[SIDES], planes[SIDES.stop :].sigmoid()])


def _by_views(network: Compact, values: np.ndarray, pixel: float, views: int) -> torch.Tensor:
    rows, cols = values.shape[1:]
    batch = functional.pad(torch.from_numpy(values).to(pick_device()), (0, -cols % 48, 0, -rows % 48), value=np.nan)
    found = []
    for axes, zoom in VIEWS[:views]:
        zoom = zoom if pixel / zoom < 0.35 else 1  # coarser views lose the small trees
        out = _resized(network(_resized(batch[None], zoom).flip(axes), pixel / zoom).flip(axes), 1 / zoom)[0]
        out[SIDES] /= zoom
        (left, right), (top, bottom) = (3, 1) if 3 in axes else (1, 3), (4, 2) if 2 in axes else (2, 4)
        found.append(out[[SCORE, left, top, right, bottom, 5], : rows // 2, : cols // 2])
    return _as_chances(torch.stack(found).mean(dim=0))


def _with_collars_filled(values: np.ndarray, layers: Layers, grid: Grid) -> list[np.ndarray]:
    """A second picture where an image has a collar, since the network takes ground that it cuts off for a crown."""
    missing, in_file = np.isnan(values[0]), np.zeros(grid.shape, bool)
    for source in layers.images(grid.bounds):
        if shared := grid.overlap(Grid.covering(source.bounds, grid.pixel).pad(-1)):
            in_file[grid.slices(shared)] = True
    if "nhm" in layers or not (collar := missing & in_file).any():
        return []
    rows, cols = distance_transform_edt(missing, return_distances=False, return_indices=True)
    return [np.where(collar, values[:, rows, cols], values)]


def _projected_tokens(networks: General, encoder: Encoder, layers: Layers, grid: Grid, *, whole: bool) -> torch.Tensor:
    """(row, col, PROJECTED for each head) on `grid`, which has a cell for each token."""
    projected = torch.zeros(*grid.shape, PROJECTED * len(networks.heads), dtype=torch.half, device=pick_device())

    def read(part: Grid) -> np.ndarray:
        return layers.colours(Grid.covering(part.bounds, round(part.pixel / TOKEN, 6)))

    @torch.inference_mode()
    def fill(part: Grid, values: np.ndarray) -> None:
        colours = torch.from_numpy(values).to(projected.device)[None]
        has_data = functional.max_pool2d((~colours[:, 0].isnan()).float(), TOKEN)[0].bool()
        if (shared := part.overlap(grid)) and has_data.any():
            parts = list(windows(has_data.cpu().numpy(), size=max(grid.shape) if whole else WINDOW))
            tokens = (encode(encoder, normalised(colours), parts)[0] * has_data).permute(1, 2, 0)[part.slices(shared)]
            projected[grid.slices(shared)] = torch.cat([head.project(tokens) for head in networks.heads], -1).half()

    parts = [grid] if whole else Grid.covering(grid.bounds, grid.pixel, multiple=WINDOW).blocks(4 * WINDOW)
    share_among_threads(parts, read, fill, projected.device)
    return projected


def _at_scale(networks: General, values: torch.Tensor, tokens: torch.Tensor | None, scale: int) -> torch.Tensor:
    total, known = (functional.avg_pool2d(x, scale) for x in (values.nan_to_num(), (~values.isnan()).float()))
    if tokens is None:
        out = networks.compact(total / known)
    else:
        parts = tokens[None].float().split(PROJECTED, -1)
        out = torch.stack([head(total / known, part) for head, part in zip(networks.heads, parts)]).mean(dim=0)
    out[:, SIDES] *= scale
    return _as_chances(_resized(out, scale)[0])


def _blended(networks: General, block: np.ndarray, tokens: list, cells: np.ndarray) -> torch.Tensor:
    """Each scale counts most for the crowns that it sees best, and a box comes most from the surest."""
    values, heights = (torch.from_numpy(each).to(pick_device())[None] for each in (block, cells))
    has_image = functional.max_pool2d((~values[:, 0].isnan()).float(), 2)[0]
    image_share = has_image * torch.where(heights[0].isnan(), 1, 1 - HEIGHT_SHARE)
    planes, weights = [_as_chances(_as_planes(networks.height(heights[None]))[0])], [1 - image_share]
    if has_image.any():
        planes += [_at_scale(networks, values, given, scale) for given, scale in zip(tokens, SCALES)]
        sides = torch.stack([each[SIDES] for each in planes[1:]])
        log_side = ((sides[:, 0] + sides[:, 2]) * (sides[:, 1] + sides[:, 3])).log().mean(dim=0) / 2
        fits = [
            math.log(weight) - 0.5 * ((log_side - math.log(BEST_SIDE * scale)) / SIDE_RANGE) ** 2
            for scale, weight, _ in zip(SCALES, SCALE_WEIGHTS, tokens)
        ]
        weights += list(torch.stack(fits).softmax(dim=0) * image_share)
    votes = [weight * each[SCORE] + 1e-9 for each, weight in zip(planes, weights)]
    score = torch.stack(votes).sum(dim=0, keepdim=True)
    sides = torch.stack([each[SIDES] * vote for each, vote in zip(planes, votes)]).sum(dim=0) / score
    canopy = torch.stack([each[-1:] * weight for each, weight in zip(planes, weights)]).sum(dim=0)
    return torch.cat([score, sides, canopy])


def _size_factor(side: torch.Tensor) -> torch.Tensor:
    return (side / TYPICAL_SIDE).clip(0.3, 2.5) ** SIZE_POWER


def detect(layers: Layers, settings: Fusion, model: Model) -> Trees:
    networks, pixel, is_general = model.estimator, model.pixel, isinstance(model.estimator, General)
    is_plot = max(layers.grid.bounds.width, layers.grid.bounds.height) <= HALO  # it is looked at whole
    multiple, margin = (64, MARGIN) if is_general else (2 if is_plot else 48, 96)
    whole = Grid.covering(layers.grid.bounds, pixel, multiple=multiple)
    wanted = whole if is_plot or not layers.core else Grid.covering(layers.core, pixel, multiple=multiple)
    canopy, scales, token_maps = canopy_mask(layers), SCALES[: 1 if settings.views == 1 else None], []
    if is_general and settings.encoder:
        encoder, bounds = published_encoder(settings.encoder), (wanted.pad(margin).overlap(whole) or wanted).bounds
        encoder.prepare_to_predict(settings.precision, pick_device())
        for grid in (Grid.covering(bounds, round(8 * pixel * scale, 6)) for scale in scales):
            token_maps.append((grid, _projected_tokens(networks, encoder, layers, grid, whole=is_plot)))

    def read(core: Grid) -> tuple[Grid, np.ndarray, np.ndarray]:
        grid = core.pad(margin).overlap(whole) or core
        values = stack(layers, grid, model.shift)
        values[[name not in model.card.layers for name in CHANNELS]] = np.nan
        return grid, values, heights_on(layers, Grid.covering(grid.bounds, 2 * pixel), model.shift)

    @torch.inference_mode()
    def trees_in(core: Grid, block: tuple[Grid, np.ndarray, np.ndarray]) -> Trees:
        grid, values, heights = block
        cells = Grid.covering(grid.bounds, 2 * pixel)
        if is_general:
            tokens = [each[on.slices(Grid.covering(grid.bounds, on.pixel))] for on, each in token_maps]
            planes = _blended(networks, values, tokens or [None] * len(scales), heights).cpu().numpy()
        else:
            pictures = [values, *_with_collars_filled(values, layers, grid)]
            planes = np.mean([_by_views(networks, each, pixel, settings.views).cpu().numpy() for each in pictures], 0)
        canopy.add(np.where(np.isnan(values[0, ::2, ::2]), np.nan, planes[-1]), cells, core.bounds)
        boxes, heat = boxes_at_peaks(planes[SCORE], planes[SIDES], 2, 0.1)
        odds = heat * _size_factor(torch.from_numpy(np.sqrt(areas(boxes)))).numpy()
        score = calibrated(odds / (odds + 1 - heat), model.card.calibration)
        kept = without_overlaps(boxes, score) & (score >= model.card.threshold_unless(settings.threshold))
        if np.isnan(values[0]).all() and pixel == layers.grid.pixel / 2:  # heights hold no finer edges than their cells
            values = stack(layers, cells, model.shift)
        on = grid if values.shape[1:] == grid.shape else cells
        trees = outlined(map_boxes(boxes[kept], grid), score[kept], values, on)
        return trees[core.bounds.holds(trees.x, trees.y)]

    parts = share_among_threads(wanted.blocks(BLOCK), read, trees_in, pick_device())
    layers.arrays["canopy"] = canopy.mask
    return with_heights(Trees.join(parts), layers, model.shift, settings.min_height)


def loss(card: ModelCard, pixel: float, encoder: Encoder | None, network: nn.Module, batch: Batch) -> torch.Tensor:
    """Today's loss, on scores as `detect` gives them. Two pixels of the batch make one of `pixel` metres."""
    if isinstance(network, HeightNetwork):
        planes = _as_planes(network(batch.heights))
    else:
        values = torch.cat([functional.avg_pool2d(batch.colours, 2), doubled(batch.heights)], 1)
        if isinstance(network, Head) and encoder:
            parts = windows(np.ones([side // TOKEN for side in batch.colours.shape[2:]], bool), batch.first)
            tokens = encode(encoder, normalised(batch.colours), list(parts)).permute(0, 2, 3, 1)
            planes = network(values, network.project(tokens))
        else:
            planes = network(values, pixel)
    sides, (slope, offset) = planes[:, SIDES], card.calibration
    side = ((sides[:, :1] + sides[:, 2:3]) * (sides[:, 1:2] + sides[:, 3:])).sqrt().detach()
    score = slope * (planes[:, :1] + _size_factor(side).log()) + offset
    return box_loss(torch.cat([score, (2 * sides).log()], 1), batch.targets)
