"""Ids and the user's columns, from one inventory to the next."""

import datetime

import numpy as np
import pyarrow as pa
import pyogrio
import pytest

from crownflow.files import write_arrays
from crownflow.geometry.matching import Pairs
from crownflow.inventory.previous import Previous, lasting_ids
from crownflow.inventory.table import Trees, public_ids
from crownflow.inventory.user_columns import KEY, UserColumns
from crownflow.inventory.writing import write_inventory
from crownflow.survey.frame import Frame

FRAME = Frame("EPSG:25833")
UNNAMED = Pairs(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))


def stand(xy, radius=2.0, height=20.0):
    x, y = (np.asarray(xy, float) + np.array([400_000, 5_800_000])).T
    return Trees.discs(x, y, radius * np.ones(len(x)), height * np.ones(len(x)), np.ones(len(x)))


def inventory(folder, trees, *, given=None):
    """Writes over the one in the folder, with that as `previous`. Returns the rows in the order of `trees`."""
    gpkg, parts = folder / "trees.gpkg", [folder / "a.npz", folder / "b.npz"]
    previous, halves = (
        Previous(gpkg, FRAME) if gpkg.exists() else None,
        [trees[: len(trees) // 2], trees[len(trees) // 2 :]],
    )
    for half, path in zip(halves, parts):
        half.save(path)
    position, ids, _ = lasting_ids(halves, previous, UNNAMED)
    write_arrays(folder / "ids.npz", {"position": position, "id": ids})
    options = {"ids": public_ids([folder / "ids.npz"]), "previous": previous, "given": given}
    write_inventory(parts, FRAME, "maxima", gpkg, folder / "trees.parquet", **options)
    return pyogrio.read_arrow(gpkg, layer="trees")[1].to_pydict()


@pytest.mark.parametrize("seed", range(4))
def test_a_shifted_flight_keeps_the_id_of_each_tree_and_gives_none_to_another(tmp_path, seed):
    rng = np.random.default_rng(seed)
    xy = np.indices((14, 14)).reshape(2, -1).T * 4.5 + rng.uniform(-0.5, 0.5, (196, 2))
    first = np.array(inventory(tmp_path, stand(xy[:180], 1.6))["tree_id"])
    second = np.array(
        inventory(tmp_path, stand(xy[20:] + np.array([0.8, -0.6]) + rng.normal(0, 0.2, (176, 2)), 1.6))["tree_id"]
    )
    assert second[:160].tolist() == first[20:].tolist()
    assert not {*second[160:]} & {*first}


def test_a_split_and_a_merge_are_one_to_one(tmp_path):
    first = inventory(tmp_path, stand([[0, 0], [20, 0], [23.4, 0]], np.array([4, 2, 1.4])))["tree_id"]
    second = inventory(tmp_path, stand([[-1.5, 0], [2.2, 0], [21.2, 0]], np.array([2.5, 1.8, 3.3])))["tree_id"]
    assert [second[0], second[2]] == first[:2] and second[1] not in first


def test_a_young_tree_in_the_place_of_a_felled_one_never_gets_its_id(tmp_path):
    first = inventory(tmp_path, stand([[0, 0], [9, 9]]))["tree_id"]
    inventory(tmp_path, stand([[9, 9]]))
    third = inventory(tmp_path, stand([[0, 0], [9, 9]], height=np.array([3, 20])))["tree_id"]
    assert third[0] not in first and third[0] < 2**53 and third[1] == first[1]


def test_her_columns_keep_their_types_and_come_back_with_a_tree_that_one_run_missed(tmp_path):
    both = stand([[0, 0], [9, 9]])
    hers = {"seen": [datetime.date(2026, 5, 1), None], "order": [2**40, None], "Note": ["=1+1", "ö"]}
    first = inventory(tmp_path, both, given=UserColumns(pa.table({KEY: both.tree_id} | hers)))
    assert inventory(tmp_path, stand([[9.3, 9]]))["Note"] == ["ö"]
    third = inventory(tmp_path, stand([[0.2, 0], [9.3, 9]]))
    assert {name: third[name] for name in [*hers, "tree_id"]} == hers | {"tree_id": first["tree_id"]}
    assert not len(pyogrio.read_dataframe(tmp_path / "trees.gpkg", layer="retired"))
