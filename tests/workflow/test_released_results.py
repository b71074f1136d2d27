"""Results and models as releases wrote them on the public surveys: CROWNFLOW_DATA/released/COMMIT/RUN."""

import csv
import json

import geopandas as gpd
import pyogrio
import pytest
from running import crownflow, read_metrics, read_trees, run
from scipy.spatial import KDTree

from crownflow import score
from crownflow.learning.label_files import read_labels
from crownflow.survey.frame import Frame

RUNS = ["7610306/lidarhd-dome", "7610306/teak-fusion", "7610306/teak-treetop", "7610306/teak-template"]
RUNS += ["a357bf1/teak-labels"]
MAX_MOVE, MAX_MOVED_SHARE = 1.0, 0.1  # corrections may move this share of the trees by more metres than that


@pytest.fixture(params=RUNS)
def stored(request, real_data):
    return real_data / "released" / request.param


@pytest.fixture
def settings(stored):
    return json.loads((stored.parent / "runs.json").read_text())[stored.name]


def test_every_tree_and_field_is_exported(stored, settings, real_data, tmp_path):
    trees = gpd.read_parquet(stored / "trees.parquet").sort_values("tree_id")
    crownflow("export", stored, tmp_path / "trees.csv")
    with (tmp_path / "trees.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert sorted(int(row["tree_id"]) for row in rows) == list(trees.tree_id) == list(read_trees(stored).tree_id)
    assert rows[0].keys() >= set(trees.columns) - {"geometry", "crown"}

    crownflow("export", stored, tmp_path / "crowns.geojson", "--crowns")
    crowns = pyogrio.read_dataframe(tmp_path / "crowns.geojson").sort_values("tree_id").to_crs(trees.crs)
    assert list(crowns.area) == pytest.approx(list(trees.crown.area), rel=0.02)
    assert list(crowns.score) == pytest.approx(list(trees.score), abs=0.001)

    survey = real_data / settings["data"]
    crownflow("export", stored, tmp_path / "boxes.csv", "--format", "deepforest", "--survey", survey)
    assert len((tmp_path / "boxes.csv").read_text().splitlines()) > 10


def test_both_inventories_open_for_scoring(stored):
    metrics = score(stored / "trees.parquet", stored / "trees.gpkg", bootstrap=0)
    assert (metrics["f1"], metrics["found"]) == (1, len(read_trees(stored)))


def test_scores_and_pseudo_labels_read_as_they_were_written(real_data):
    stored = real_data / "released" / "7610306" / "teak-fusion"
    old, new = read_metrics(stored), score(stored / "trees.gpkg", real_data / "teak" / "reference.gpkg")
    assert old.keys() <= new.keys()
    assert [new[key] for key in ("precision", "recall", "f1")] == [old[key] for key in ("precision", "recall", "f1")]

    path = stored / "pseudo_labels" / "fusion.gpkg"
    labels = read_labels(path, Frame(read_trees(stored).crs.to_string()))
    counts = [pyogrio.read_info(path, layer)["features"] for layer in ("trees", "plots", "doubtful")]
    assert [len(labels.shapes), len(labels.plots), len(labels.doubtful)] == counts


def test_the_model_gives_the_same_trees(stored, settings, real_data, tmp_path_factory, request):
    # The first release had no encoder.
    flags = [] if "7610306" in stored.parts else ["--config", f"fusion.encoder={request.getfixturevalue('encoder')}"]
    results = tmp_path_factory.getbasetemp() / f"released-{settings['data']}"  # runs on one survey share its layers
    run(
        real_data / settings["data"],
        results,
        "--detector",
        settings.get("detector", "fusion"),
        "--model",
        stored / "model",
        *flags,
    )
    old, new = read_trees(stored), read_trees(results)
    assert set(old.columns) <= set(new.columns) and old.crs == new.crs
    for trees, others in ((old, new), (new, old)):
        distance, _ = KDTree(others.get_coordinates()).query(trees.get_coordinates())
        assert (distance > MAX_MOVE).mean() <= MAX_MOVED_SHARE
