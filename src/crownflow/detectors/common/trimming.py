"""Cutting the segments of a height model back to crowns."""

import numpy as np

from crownflow.kernels import kernel

DEVIATIONS = 1.95  # of a crown's cells from their centre, at most; a disc reaches 2
REGROWTH = 2  # cells by which a crown may grow into what its neighbours lost


def trim(labels: np.ndarray, surface: np.ndarray, tops: np.ndarray, floor: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Cuts each crown in place at its `floor` in metres and its `reach` in cells, and returns how many cells that left.

    Then it loses its thin arms, which run along the dips between other crowns and would make its box far wider than
    people draw it. They are what lies outside a rounded box with the crown's centre and spread.
    """
    sums = _cut_and_measure(labels, surface, tops, floor, reach)
    cells = np.maximum(sums[:, :1], 1)
    centre = sums[:, 1:3] / cells
    half = DEVIATIONS * np.sqrt(sums[:, 3:] / cells - centre**2 + 1 / 12)
    _cut_arms(labels, surface, np.column_stack([tops, centre, 1 / half, floor]))
    return cells[:, 0]


@kernel()
def _cut_and_measure(
    labels: np.ndarray, surface: np.ndarray, tops: np.ndarray, floor: np.ndarray, reach: np.ndarray
) -> np.ndarray:
    """For each crown: its cells, and the sums and sums of squares of their rows and columns from the top."""
    sums = np.zeros((len(tops), 5))
    for row in range(labels.shape[0]):
        for col in range(labels.shape[1]):
            label = labels[row, col]
            if label >= 0:
                down, across = row - tops[label, 0], col - tops[label, 1]
                if surface[row, col] < floor[label] or down**2 + across**2 > reach[label] ** 2:
                    labels[row, col] = -1
                else:
                    for index, value in enumerate((1, down, across, down**2, across**2)):
                        sums[label, index] += value
    return sums


@kernel()
def _cut_arms(labels: np.ndarray, surface: np.ndarray, crowns: np.ndarray) -> None:
    """A row of `crowns` has, for rows and columns, the top, the centre from it and 1 / half the box; then the floor."""

    def remoteness(label: int, row: int, col: int) -> float:
        """1 on the rounded box."""
        down = (row - crowns[label, 0] - crowns[label, 2]) * crowns[label, 4]
        across = (col - crowns[label, 1] - crowns[label, 3]) * crowns[label, 5]
        return down**4 + across**4

    cut = []
    for row in range(labels.shape[0]):
        for col in range(labels.shape[1]):
            if labels[row, col] >= 0 and remoteness(labels[row, col], row, col) > 1:
                labels[row, col] = -1
                cut.append((row, col))
    heirs = np.full(len(cut), -1)
    for _ in range(REGROWTH):
        for index, (row, col) in enumerate(cut):
            nearest = 1.0
            for r, c in ((row - 1, col), (row, col - 1), (row, col + 1), (row + 1, col)):
                if labels[row, col] < 0 and 0 <= r < labels.shape[0] and 0 <= c < labels.shape[1]:
                    label = labels[r, c]
                    if label >= 0 and surface[row, col] >= crowns[label, 6] and remoteness(label, row, col) < nearest:
                        heirs[index], nearest = label, remoteness(label, row, col)
        for index, (row, col) in enumerate(cut):
            labels[row, col] = heirs[index]
