"""What the classifier knows of each pixel."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from crownflow.geometry.filters import blur
from crownflow.kernels import kernel
from crownflow.learning.samples import CHANNELS

LEVELS = 32  # of the histograms behind the entropy

Inputs = tuple[str, ...]  # of CHANNELS, in that order
EDGE_SIGMAS, ENTROPY_REACHES, RING_RADII = (0.4, 0.8, 1.6), (1.0, 2.0, 4.0), (1.5, 3.0, 6.0)  # metres
RING = np.exp(1j * np.arange(8) * np.pi / 4)
ORIENTATIONS = np.arange(6) * np.pi / 6

_XYZ = np.array([[0.412453, 0.35758, 0.180423], [0.212671, 0.71516, 0.072169], [0.019334, 0.119193, 0.950227]], "f4")
_LAB = np.array([[0, 116, 0], [500, -500, 0], [0, 200, -200]], "f4")
# Chong, Gortler and Zickler 2008: in A log(B xyz), a change of the light only adds a constant.
_B = np.array([[0.9465, 0.2947, -0.1313], [-0.1179, 0.993, 0.0074], [0.0923, -0.0465, 0.9946]], "f4")
_A = np.array([[27.074, -22.808, -1.807], [-5.647, -7.722, 12.865], [-4.163, -4.579, -4.576]], "f4")


# The entropy in a window around each pixel. Beyond the edge, the edge's values go on.
# scikit-image's takes 20 times as long, which slows detection by over a quarter (benchmarks/template_libraries.py).


@kernel(fastmath={"reassoc"})
def _entropy(levels: np.ndarray, side: int, terms: np.ndarray) -> np.ndarray:
    """A histogram for each column slides down, and their sum slides along the row."""
    height, width = levels.shape[0] - side + 1, levels.shape[1] - side + 1
    out = np.empty((height, width), np.float32)
    columns, window = np.zeros((levels.shape[1] + 1, LEVELS), np.uint16), np.zeros(LEVELS, np.uint16)
    for row in range(levels.shape[0]):
        for col in range(levels.shape[1]):
            columns[col, levels[row, col]] += 1
            if row >= side:
                columns[col, levels[row - side, col]] -= 1
        if row < side - 1:
            continue
        window[:] = columns[:side].sum(axis=0)
        for col in range(width):
            total = np.float32(0)
            for level in range(LEVELS):
                total += terms[window[level]]
            out[row - side + 1, col] = total
            entering, leaving = columns[col + side], columns[col]
            for level in range(LEVELS):
                window[level] += entering[level] - leaving[level]
    return out


def entropy(plane: np.ndarray, reach: int) -> np.ndarray:
    """Bits, of values from 0 to 1, in squares that reach so many pixels from their centre."""
    side = 2 * reach + 1
    share = np.arange(side**2 + 1) / side**2
    terms = (-share * np.log2(share.clip(1e-12))).astype(np.float32)
    return _entropy(np.pad((plane * LEVELS).clip(0, LEVELS - 1).astype(np.uint8), reach, "edge"), side, terms)


def _mixed(matrix: np.ndarray, planes: np.ndarray) -> np.ndarray:
    return (matrix @ planes.reshape(3, -1)).reshape(planes.shape)


def colour_spaces(colours: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """CIE L*a*b* and the illumination-invariant colour, of (3, row, col) sRGB. scikit-image takes 40% longer."""
    linear = np.where(colours > 0.04045, ((colours + 0.055) / 1.055) ** 2.4, colours / 12.92)
    xyz = _mixed(_XYZ, linear)
    relative = xyz / _XYZ.sum(axis=1)[:, None, None]
    lab = _mixed(_LAB, np.where(relative > 0.008856, np.cbrt(relative), 7.787 * relative + 16 / 116))
    lab[0] -= 16
    return lab, _mixed(_A, np.log(np.maximum(_mixed(_B, xyz), 1e-4)))


def present(values: np.ndarray, inputs: Inputs) -> np.ndarray:
    """(row, col) True where a stack of CHANNELS has all these."""
    return np.logical_and.reduce([np.isfinite(values[CHANNELS.index(name)]) for name in inputs])


def filled(values: np.ndarray, inputs: Inputs) -> np.ndarray:
    """These channels, with the nearest values in their gaps, so that a gap acts like the image's edge."""
    planes, known = values[[CHANNELS.index(name) for name in inputs]].astype(np.float32), present(values, inputs)
    if known.all():
        return planes
    rows, cols = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return np.nan_to_num(planes[:, rows, cols])


def colour_bands(inputs: Inputs) -> Inputs:
    """Without blue, the usual false colours stand in for red, green and blue."""
    if "blue" in inputs:
        return "red", "green", "blue"
    return "nir" if "nir" in inputs else "red", "red", "green"


def _slopes(plane: np.ndarray, pixel: float) -> tuple[np.ndarray, np.ndarray]:
    padded = np.pad(plane, 1, "edge") / (2 * pixel)
    return padded[1:-1, 2:] - padded[1:-1, :-2], padded[2:, 1:-1] - padded[:-2, 1:-1]


def _steered(plane: np.ndarray, pixel: float) -> Iterator[np.ndarray]:
    """Derivatives are linear, so two give every orientation."""
    east, south = _slopes(plane, pixel)
    return (float(np.cos(angle)) * east + float(np.sin(angle)) * south for angle in ORIENTATIONS)


def _surroundings(plane: np.ndarray, pixel: float) -> Iterator[np.ndarray]:
    """Means at the pixel and on rings around it. They tell a crown's shaded side from its shadow on the ground."""
    height, width = plane.shape
    for radius in RING_RADII:
        reach = round(radius / pixel)
        padded = np.pad(blur(plane, 0.4 * radius / pixel), reach, "edge")
        for offset in (0, *reach * RING):
            row, col = reach + round(offset.imag), reach + round(offset.real)
            yield padded[row : row + height, col : col + width]


def features(values: np.ndarray, inputs: Inputs, pixel: float, *, context: bool) -> Iterator[np.ndarray]:
    """(row, col) planes from a stack of CHANNELS, one at a time to save memory. Stored stumps rely on their order."""
    bands = dict(zip(inputs, filled(values, inputs)))
    colours = np.stack([bands[name] for name in colour_bands(inputs)]).clip(0, 1)
    lab, invariant = colour_spaces(colours)
    yield from lab
    yield from invariant
    for sigma in EDGE_SIGMAS:
        yield from _steered(blur(lab[0], sigma / pixel), pixel)
    for reach in ENTROPY_REACHES:
        yield entropy(lab[0] / 100, max(1, round(reach / pixel)))
    yield from (bands[name] for name in ("nir", "height") if name in bands)
    if context:
        (first, second, third), total = colours, colours.sum(axis=0) + 0.01
        planes = [total, (2 * second - first - third) / total, (first - third) / total]
        if "nir" in bands:
            planes.append((bands["nir"] - bands["red"]) / np.maximum(bands["nir"] + bands["red"], 0.01))
        for plane in planes:
            yield plane
            yield from _surroundings(plane, pixel)
