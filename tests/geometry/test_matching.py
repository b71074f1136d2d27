import numpy as np
import pytest

from crownflow.geometry.matching import claims_by_score, mutually_nearest, pairs_within


@pytest.mark.parametrize("seed", range(20))
def test_claims_and_nearest_pairs_equal_brute_force(seed):
    rng = np.random.default_rng(seed)
    found, reference = rng.uniform(0, 30, (seed * 2, 2)), rng.uniform(0, 30, (25, 2))
    score, distance = rng.random(len(found)), np.linalg.norm(found[:, None] - reference, axis=2)
    free, hits = np.ones(len(reference), bool), np.zeros(len(found), bool)
    for tree in np.argsort(-score):
        nearest = np.where(free, distance[tree], np.inf).argmin()
        if free[nearest] and distance[tree, nearest] <= 4:
            hits[tree], free[nearest] = True, False
    assert list(claims_by_score(pairs_within(found, reference, 4), score)) == list(hits)

    mutual = [(i, j) for i, j in enumerate(distance.argmin(axis=1)) if distance[:, j].argmin() == i]
    pairs = mutually_nearest(found, reference)
    assert list(zip(pairs.found, pairs.reference)) == mutual
