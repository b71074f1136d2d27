"""Sparse assignment by shortest augmenting paths.

In a closed forest the candidate pairs link nearly all trees into one connected component, too large for a matrix.
A search here stays inside its component and ends at the nearest free column, so its cost does not grow with the map.
SciPy's sparse solver makes scoring 70,000 trees over five times as slow (benchmarks/libraries.py).
"""

import heapq

import numpy as np

from crownflow.kernels import kernel


def match_rows(
    row: np.ndarray, col: np.ndarray, cost: np.ndarray, shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """The chosen pairs, and a mask of the crowded rows: those that some largest matching leaves single.

    The choice is a largest matching, and the cheapest one for the rows that are not crowded.
    """
    order = np.argsort(row, kind="stable")
    start = np.searchsorted(row[order], np.arange(shape[0] + 1))
    # In map order, each row's choice would push a growing front of displaced rows ahead of it.
    turns = np.random.default_rng(0).permutation(shape[0])
    pair, crowded = _augment(start, row[order], col[order], cost[order].astype(np.float64), turns, shape[1])
    return order[pair[pair >= 0]], crowded


@kernel()
def _augment(
    start: np.ndarray, row: np.ndarray, col: np.ndarray, cost: np.ndarray, turns: np.ndarray, columns: int
) -> tuple[np.ndarray, np.ndarray]:
    pair_of_row = np.full(len(turns), -1)
    crowded = np.zeros(len(turns), np.bool_)
    owner = np.full(columns, -1)
    price = np.zeros(columns)
    distance = np.zeros(columns)
    arrival = np.full(columns, -1)
    seen_by = np.full(columns, -1)
    closed = np.zeros(columns, np.bool_)
    visited = np.empty(columns, np.int64)
    for source in turns:
        heap = [(0.0, 0)]
        heap.pop()
        here, offset, count, free = source, 0.0, 0, -1
        while True:
            for pair in range(start[here], start[here + 1]):
                target = col[pair]
                length = offset + cost[pair] + price[target]
                if not closed[target] and (seen_by[target] != source or length < distance[target]):
                    seen_by[target], distance[target], arrival[target] = source, length, pair
                    heapq.heappush(heap, (length, target))
            while heap and closed[heap[0][1]]:
                heapq.heappop(heap)
            if not heap:
                break
            length, target = heapq.heappop(heap)
            if owner[target] < 0:
                free = target
                break
            closed[target], visited[count] = True, target
            count += 1
            here = owner[target]
            offset = length - cost[pair_of_row[here]] - price[target]
        if free < 0:
            # No later path can lead out of these columns either, so they stay closed.
            crowded[source] = True
            for target in visited[:count]:
                crowded[owner[target]] = True
            continue
        for target in visited[:count]:
            price[target] += distance[free] - distance[target]
            closed[target] = False
        while free >= 0:
            pair = arrival[free]
            before = pair_of_row[row[pair]]
            owner[free], pair_of_row[row[pair]] = row[pair], pair
            free = col[before] if before >= 0 else -1
    return pair_of_row, crowded
