import numpy as np
import pytest
from scipy.spatial.distance import cdist

from crownflow.geometry import matching


def all_matchings(row, col, first=0, taken=()):
    yield list(taken)
    for pair in range(first, len(row)):
        if all(row[pair] != row[other] and col[pair] != col[other] for other in taken):
            yield from all_matchings(row, col, pair + 1, (*taken, pair))


@pytest.mark.parametrize("dense_cells", [0, 10**6])
def test_both_solvers_find_the_best_of_all_matchings(monkeypatch, dense_cells):
    monkeypatch.setattr(matching, "DENSE_CELLS", dense_cells)
    random = np.random.default_rng(1)
    for _ in range(150):
        shape = tuple(random.integers(1, 6, 2).tolist())
        row, col = np.nonzero(random.random(shape) < 0.45)
        value = random.integers(0, 5, len(row)).astype(float)  # ties and zero distances
        options = list(all_matchings(row, col))
        most = matching.most_pairs(row, col, value, shape)
        heaviest = matching.heaviest_pairs(row, col, value + 1, shape)
        assert sorted(most) in options and sorted(heaviest) in options
        assert (-len(most), value[most].sum()) == min((-len(pairs), value[pairs].sum()) for pairs in options)
        assert (value + 1)[heaviest].sum() == max((value + 1)[pairs].sum() for pairs in options)


@pytest.mark.parametrize("shape", [(300, 300), (400, 250), (250, 400)])
@pytest.mark.parametrize("solve", [matching.most_pairs, matching.heaviest_pairs])
def test_sparse_solver_agrees_with_scipy_in_a_closed_forest(monkeypatch, shape, solve):
    random = np.random.default_rng(2)
    distance = cdist(*(random.uniform(0, 90, (count, 2)) for count in shape))
    row, col = np.nonzero(distance < 6)
    value = distance[row, col]
    dense = solve(row, col, value, shape)
    monkeypatch.setattr(matching, "DENSE_CELLS", 0)
    assert sorted(solve(row, col, value, shape)) == sorted(dense)
