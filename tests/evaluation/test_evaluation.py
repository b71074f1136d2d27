import argparse
import json
import subprocess
import sys

import geopandas as gpd
import numpy as np
import pytest
import shapely
from shapely import Point, box

from crownflow.cli import evaluate as command
from crownflow.errors import ConfigError, SurveyError
from crownflow.evaluation import reading as found_files
from crownflow.evaluation.run import evaluate_files
from crownflow.evaluation.scoring import evaluate
from crownflow.evaluation.settings import Evaluation
from crownflow.inventory.table import Trees
from crownflow.inventory.writing import write_inventory
from crownflow.survey.frame import Frame
from crownflow.survey.vectors.annotations import Annotations, read_annotations

UTM = "EPSG:32611"
FEET = "EPSG:2229"
ORIGIN = (400_000, 3_770_000)
PLOT = box(0, 0, 100, 100)


def table(geometry, **columns):
    return gpd.GeoDataFrame(columns, geometry=list(geometry))


def row_of(*xs):
    return [Point(x, 50) for x in xs]


def reference(geometry, plots=(PLOT,), **columns):
    return Annotations(table(geometry, **columns), plots and np.array(plots), Frame(UTM))


def score(found, truth, match="auto", **options):
    return evaluate(found, truth, settings=Evaluation(match=match), **options).metrics


def save(path, crs=UTM, **layers):
    for name, layer in layers.items():
        placed = layer.set_geometry(layer.translate(*ORIGIN)).set_crs(UTM)
        (placed.to_crs(crs) if crs else placed.set_crs(None, allow_override=True)).to_file(path, layer=name)
    return path


def score_files(found, truth, match="auto", distance=6.0, **outputs):
    return evaluate_files(found, truth, settings=Evaluation(match=match), match_distance=distance, seed=0, **outputs)


def test_outlines_tell_apart_crowns_that_boxes_do_not():
    lower, upper = shapely.Polygon([(10, 10), (20, 10), (10, 20)]), shapely.Polygon([(20, 20), (20, 10), (10, 20)])
    truth = reference([lower, box(50, 50, 60, 60), box(95, 0, 100, 10)], plots=(PLOT, box(200, 0, 300, 100)))
    found = table([upper, box(50, 50, 60, 56), box(95, 0, 120, 10), box(100, 50, 110, 60)])
    result = evaluate(found, truth, settings=Evaluation(match="outline"))
    assert (score(found, truth)["hits"], result.metrics["hits"], result.metrics["found"]) == (3, 2, 3)
    assert sorted(result.outcomes.iou.dropna()) == pytest.approx([0.6, 1])
    assert evaluate(found, truth, settings=Evaluation(match="outline", min_iou=0.7)).metrics["hits"] == 1
    with pytest.raises(ConfigError, match="needs crowns"):
        score(found, reference(row_of(10)), "outline")


def test_distance_rule_gives_up_the_nearest_pair_to_make_two():
    metrics = score(table(row_of(15, 21, 60, 103)), reference(row_of(10, 16, 80, 99)))
    assert (metrics["hits"], metrics["found"], metrics["reference"]) == (2, 3, 4)
    assert (metrics["commission"], metrics["omission"], metrics["f1"]) == (0.333, 0.5, 0.571)
    assert metrics["average_precision"] is None and metrics["stem_recall"] is None


def test_the_distance_limit_counts_and_the_iou_limit_does_not():
    assert score(table(row_of(10, 46)), reference(row_of(10, 40)))["hits"] == 2
    assert (
        score(table([box(0, 0, 4, 10), box(20, 0, 24.1, 10)]), reference([box(0, 0, 10, 10), box(20, 0, 30, 10)]))[
            "hits"
        ]
        == 1
    )


def test_boxes_are_clipped_to_the_plot():
    metrics = score(table([box(-20, 0, 4, 4), box(100, 0, 104, 4)]), reference([box(0, 0, 4, 4)]))
    assert (metrics["found"], metrics["f1"], metrics["errors"]["diameter_m"]["rmse"]) == (1, 1, 0)


def test_a_crown_covers_one_stem_only():
    crowns = table([box(5, 45, 25, 55), box(96, 45, 110, 55), box(60, 0, 62, 2)])
    stems = reference(row_of(10, 20, 50, 98))
    assert score(crowns, stems)["stem_recall"] == 0.5
    metrics = score(crowns, stems, "crown")
    assert (metrics["hits"], metrics["found"]) == (2, 3)


def test_points_against_crowns_fall_back_to_point_in_crown():
    metrics = score(table(row_of(10, 11, 22)), reference([box(5, 45, 20, 55)]))
    assert (metrics["rule"], metrics["hits"], metrics["found"]) == ("crown", 1, 3)
    assert "no crowns" in metrics["warnings"][0]


def test_average_precision_of_a_known_ranking():
    truth = reference(row_of(10, 30, 50, 70))
    metrics = score(table(row_of(10, 11, 30, 50), score=[0.9, 0.8, 0.7, 0.6]), truth)
    assert metrics["pr_curve"] == {"precision": [1, 0.5, 0.6667, 0.75], "recall": [0.25, 0.25, 0.5, 0.75]}
    assert metrics["average_precision"] == 0.25 * 1 + 0.5 * 0.75
    for xs in ([10, 90], [90, 10]):
        assert score(table(row_of(*xs), score=[1, 1]), truth)["average_precision"] == 0.125


def test_errors_and_sizes():
    found = Trees.discs(np.array([13.0, 34]), np.full(2, 50.0), np.full(2, 2.0), np.array([13.0, 9]), np.ones(2))
    metrics = score(found, reference(row_of(10, 30, 70), Height=["12", "0", "14"], crown_diameter_m=[3, 3, 9]))
    errors = metrics["errors"]
    assert errors["position_m"] == {"count": 2, "mae": 3.5, "rmse": 3.536, "bias_x": 3.5, "bias_y": 0}
    assert errors["height_m"] == {"count": 1, "bias": 1, "mae": 1, "rmse": 1}
    assert errors["diameter_m"]["bias"] == pytest.approx(1, abs=0.06)
    recall = {(row["measure"], row["from"]): row["recall"] for row in metrics["by_size"]}
    assert recall == {("diameter_m", 2): 1, ("diameter_m", 6): 0, ("height_m", 5): None, ("height_m", 10): 0.5}


def test_intervals_follow_the_binomial_for_independent_misses():
    random = np.random.default_rng(0)
    stems = shapely.points(np.mgrid[10:1000:20, 10:1000:20].reshape(2, -1).T)
    kept = stems[random.random(len(stems)) < 0.7]
    found, truth = table(kept, score=random.random(len(kept))), reference(stems, [box(0, 0, 1000, 1000)])
    metrics = score(found, truth)
    half = 1.96 * np.sqrt(0.7 * 0.3 / len(stems))
    assert metrics["intervals"]["recall"] == pytest.approx(metrics["recall"] + np.array([-half, half]), abs=0.004)
    assert metrics["intervals"]["precision"] == [1, 1]
    assert len(metrics["pr_curve"]["recall"]) == 200
    assert score(found, truth) == metrics


def test_plots_are_scored_apart_and_strays_are_reported():
    metrics = score(table(row_of(10, 49)), reference(row_of(10, 51, 200), [box(0, 0, 50, 100), box(50, 0, 99, 100)]))
    assert [(row["hits"], row["found"], row["reference"]) for row in metrics["by_plot"]] == [(1, 2, 1), (0, 0, 1)]
    assert "1 of the reference trees lie in no plot" in metrics["warnings"][0]


@pytest.mark.parametrize("stems", [row_of(10), row_of(10, 30), [*row_of(10, 30), Point(20, 80)]])
def test_without_plots_the_hull_counts_and_keeps_its_outer_trees(stems):
    metrics = score(table([*(Point(stem.x, stem.y - 1) for stem in stems), Point(90, 90)]), reference(stems, None))
    assert metrics["f1"] == 1
    assert "hull" in metrics["warnings"][0]


def test_a_reference_elsewhere_gets_a_warning():
    assert "does not overlap" in score(table(row_of(500, 600)), reference(row_of(10)))["warnings"][0]


@pytest.fixture
def truth_file(tmp_path):
    return save(tmp_path / "reference.gpkg", trees=table(row_of(10, 30)), plots=table([PLOT], plot=["north"]))


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
@pytest.mark.parametrize("crs", [UTM, FEET, "EPSG:4326", "EPSG:3857", None])
def test_distances_are_metres_and_matches_keep_the_found_crs(tmp_path, truth_file, crs):
    found = save(tmp_path / "found.gpkg", crs, trees=table(row_of(15, 37), tree_id=[2**52 + 1, 7]))
    metrics = score_files(found, truth_file, metrics_path=tmp_path / "m.json", matches_path=tmp_path / "m.gpkg")
    assert metrics == json.loads((tmp_path / "m.json").read_text())
    assert metrics["errors"]["position_m"]["mae"] == 5
    assert bool(metrics["warnings"]) == (crs is None)
    matches = gpd.read_file(tmp_path / "m.gpkg", layer="matches")
    assert matches.crs == (crs or UTM) and set(matches["plot"]) == {"north"}
    assert dict(zip(matches.outcome, (matches.to_crs(UTM).geometry.x - ORIGIN[0]).round(2))) == {
        "hit": 15,
        "false": 37,
        "miss": 30,
    }
    assert matches.found_id[0] == 2**52 + 1


def test_annotations_in_feet_are_read_in_metres(tmp_path):
    labels = read_annotations(save(tmp_path / "a.gpkg", FEET, any_name=table([box(0, 0, 4, 5)], species=["oak"])))
    assert labels.frame.crs == FEET and labels.plots is None and list(labels.trees.species) == ["oak"]
    assert labels.trees.area[0] == pytest.approx(20, rel=0.01)
    assert read_annotations(tmp_path / "a.gpkg", Frame(UTM)).trees.total_bounds[:2] == pytest.approx(ORIGIN, abs=0.01)


@pytest.mark.parametrize("match", ["auto", "iou", "distance", "crown"])
@pytest.mark.parametrize("truth", [[box(0, 0, 4, 4)], []])
def test_no_found_trees_is_a_normal_result(tmp_path, match, truth):
    found = save(tmp_path / "found.gpkg", trees=table([], score=[]), crowns=table([]))
    path = save(tmp_path / "reference.gpkg", trees=table(truth), plots=table([PLOT]))
    metrics = score_files(found, path, match, metrics_path=tmp_path / "m.json", matches_path=tmp_path / "m.gpkg")
    assert (metrics["found"], metrics["f1"], metrics["commission"]) == (0, 0, None)
    assert list(gpd.read_file(tmp_path / "m.gpkg").outcome) == ["miss"] * len(truth)
    assert score(Trees.empty(), reference(truth), match)["found"] == 0


def test_crowns_join_their_points_by_id(tmp_path):
    crowns = [box(5, 45, 15, 55), box(25, 45, 35, 55)]
    truth = save(tmp_path / "reference.gpkg", trees=table(crowns), plots=table([PLOT]))
    points = table(row_of(30, 10), tree_id=[2, 1])
    found = save(tmp_path / "found.gpkg", trees=points, crowns=table(crowns, tree_id=[1, 2]))
    assert score_files(found, truth)["errors"]["position_m"]["rmse"] == 0
    metrics = score_files(save(found, trees=points[:1]), truth)
    assert metrics["hits"] == 2 and "different trees" in metrics["warnings"][0]


def test_bad_input_gets_a_clear_error(tmp_path, truth_file):
    (tmp_path / "cut.gpkg").write_bytes(b"not a database")
    (tmp_path / "metres.geojson").write_text(shapely.to_geojson(Point(ORIGIN)))
    save(tmp_path / "lines.gpkg", trees=table([PLOT.boundary]))
    causes = {
        "no.gpkg": "no such",
        "cut.gpkg": "cannot read",
        "metres.geojson": "longitude",
        "lines.gpkg": "holds lines",
    }
    for name, cause in causes.items():
        with pytest.raises(SurveyError, match=f"{name}.*{cause}"):
            score_files(tmp_path / name, truth_file)
    with pytest.raises(SurveyError, match="no trees and no plots"):
        read_annotations(save(tmp_path / "empty.gpkg", trees=table([])))
    with pytest.raises(ConfigError, match="needs crowns"):
        score_files(truth_file, truth_file, "iou")
    with pytest.raises(ConfigError, match="would replace"):
        score_files(truth_file, truth_file, matches_path=truth_file)
    with pytest.raises(ConfigError, match="cannot write"):
        score_files(truth_file, truth_file, metrics_path=truth_file / "m.json")


def test_command_prints_one_line_of_json(tmp_path, truth_file, capsys):
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    files = [str(save(tmp_path / "found.gpkg", tops=table(row_of(11, 35)))), str(truth_file)]
    assert command.run(parser.parse_args([*files, "--distance", "4"])) == 0
    expected = {"plots": 1, "reference": 2, "found": 2, "precision": 0.5, "recall": 0.5, "f1": 0.5}
    assert json.loads(capsys.readouterr().out) == expected
    with pytest.raises(SystemExit):
        parser.parse_args([*files, "--distance", "nan"])


@pytest.mark.parametrize(("survey", "distance"), [("teak", 6), ("mlbs", 6), ("socal-val", 6), ("berlin", 4)])
def test_agrees_with_the_benchmark_scorer(tmp_path, real_data, survey, distance):
    path, found = real_data / survey / "reference.gpkg", tmp_path / "found.gpkg"
    truth = gpd.read_file(path, layer="trees")
    random = np.random.default_rng(3)
    rows = random.integers(len(truth), size=len(truth))
    points = shapely.points(shapely.get_coordinates(truth.centroid)[rows] + random.normal(0, 1.2, (len(rows), 2)))
    radius = np.maximum(np.sqrt(truth.area.to_numpy()[rows]) / 2, 0.5) * random.uniform(0.7, 1.6, len(rows))
    for layer, geometry in (("trees", points), ("crowns", shapely.buffer(points, radius))):
        table(geometry).set_crs(truth.crs).to_file(found, layer=layer)
    scorer = [sys.executable, real_data.parent / "tools" / "score.py", found, path, "--distance", str(distance)]
    expected = json.loads(subprocess.check_output(scorer))
    metrics = score_files(found, path, distance=distance)
    assert 0.1 < expected["f1"] < 0.9
    assert {name: metrics[name] for name in expected} == expected


@pytest.mark.parametrize("kind", ["crowns", "points", "no plots", "far away"])
def test_reading_only_the_trees_near_a_reference_changes_no_score(tmp_path, monkeypatch, kind):
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 1500, (2, 6000))
    trees = Trees.discs(x + ORIGIN[0], y + ORIGIN[1], rng.uniform(2, 15, 6000), np.full(6000, 9.0), rng.random(6000))
    trees.save(tmp_path / "0.npz")
    write_inventory([tmp_path / "0.npz"], Frame(UTM), "maxima", tmp_path / "trees.gpkg", tmp_path / "trees.parquet")
    plots = [box(250, 250, 500, 500)] + [box(1000, 750, 1100, 1000)] * (kind != "no plots")
    stems = shapely.points(np.column_stack([x, y]) + rng.normal(0, 3, (6000, 2)))
    stems = stems[shapely.intersects(stems, shapely.union_all(plots))]
    layers = {"trees": table(shapely.buffer(stems, 8) if kind == "crowns" else stems), "plots": table(plots)}
    if kind == "far away":
        layers = {name: table(layer.translate(5000)) for name, layer in layers.items()}
    if kind == "no plots":
        del layers["plots"]
    truth = save(tmp_path / "reference.gpkg", FEET, **layers)
    whole = score_files(tmp_path / "trees.gpkg", truth)
    monkeypatch.setattr("crownflow.evaluation.reading.MANY_TREES", 100)
    monkeypatch.setattr("crownflow.evaluation.tables.CHUNK", 70)
    monkeypatch.setattr("crownflow.geometry.boxes.CHUNK", 70)
    assert score_files(tmp_path / "trees.gpkg", truth) == whole
    assert (whole["hits"] > 50) == (kind != "far away")
    ground = gpd.read_file(truth, layer="trees")
    pieces = found_files.read_found(tmp_path / "trees.gpkg", ground, 6, prefer_crowns=False).pieces
    assert sum(len(trees) for trees, _ in pieces) < 4000
