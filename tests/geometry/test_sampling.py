import numpy as np

from crownflow.geometry.grid import Grid, around, disc, ring
from crownflow.geometry.matching import closest_first, pairs_within


def test_a_disc_holds_the_cells_that_a_search_of_all_finds():
    rng, grid = np.random.default_rng(0), Grid(10, -40, 23, 17, 0.5)
    values, (rows, cols) = rng.random(grid.shape), np.indices(grid.shape)
    row, col = rng.integers(0, 17, 300), rng.integers(0, 23, 300)
    found = around(values, grid, *grid.xy(row, col), disc(2.2, grid.pixel))
    for cells, r, c in zip(found, row, col):
        assert cells[0] == values[r, c]
        assert sorted(cells[~np.isnan(cells)]) == sorted(values[np.hypot(rows - r, cols - c) * grid.pixel <= 2.2])


def test_a_ring_is_sampled_evenly():
    steps = ring(6, 9, 400, 0.1) * 0.1
    distance = np.hypot(*steps.T)
    assert 5.9 < distance.min() < distance.max() < 9.1
    assert abs((distance < 7.5).mean() - (7.5**2 - 36) / 45) < 0.02 and abs(steps.mean(axis=0)).max() < 0.1


def test_the_closest_pair_is_never_given_up_for_one_more():
    tops, stems = np.array([[0.0, 0], [4, 0]]), np.array([[3.9, 0], [8, 0]])
    pairs = closest_first(pairs_within(tops, stems, 5))
    assert (pairs.found.tolist(), pairs.reference.tolist()) == ([1], [0])
