"""From a draft to an inventory that lasts, as a user with a GIS gets there."""

import json
import shutil
import sqlite3
from contextlib import closing

import geopandas as gpd
import laspy
import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely
from running import crownflow, read_metrics, read_trees, refusal, run
from shapely.affinity import scale, translate

FLAGS = ["--detector", "maxima", "--filter", "off"]


@pytest.fixture(scope="module")
def survey(small_demo, tmp_path_factory):
    folder = tmp_path_factory.mktemp("lidar-only") / "survey"
    shutil.copytree(small_demo / "lidar", folder / "lidar")
    return folder


@pytest.fixture(scope="module")
def draft(survey, tmp_path_factory):
    run(survey, results := tmp_path_factory.mktemp("draft") / "out", *FLAGS)
    return results


@pytest.fixture
def results(draft, tmp_path):
    """Jobs name their files relative to the results, so little of a copy runs again."""
    return shutil.copytree(draft, tmp_path / "out")


def open_in_a_gis(path):
    """Edits stay in the -wal file for as long as this is open."""
    database = sqlite3.connect(path, isolation_level=None)
    for name in ("ST_IsEmpty", "ST_MinX", "ST_MaxX", "ST_MinY", "ST_MaxY"):  # the index's triggers name them
        database.create_function(name, 1, lambda shape: 0)
    database.executescript("PRAGMA journal_mode = WAL; PRAGMA wal_autocheckpoint = 0")
    return closing(database)


def save(results, **layers):
    for name, table in layers.items():
        pyogrio.write_dataframe(table, results / "trees.gpkg", layer=name)


def tallest(results, count):
    """Trees that stand apart, so that no edit of one touches another."""
    trees, crowns = read_trees(results), read_trees(results, "crowns")
    chosen = []
    for row in trees.sort_values("height_m", ascending=False).index:
        if all(crowns.geometry[row].distance(crowns.geometry[other]) > 3 for other in chosen):
            chosen.append(row)
    return trees, crowns, chosen[:count]


def test_an_edit_in_the_wal_file_neither_corrupts_the_next_inventory_nor_is_lost(survey, results):
    before = read_trees(results)
    with open_in_a_gis(results / "trees.gpkg") as gis:
        gis.execute("DELETE FROM trees WHERE tree_id = ?", [int(before.tree_id[0])])
        assert "keep-edits" in crownflow("export", results, results.parent / "trees.csv").stderr
        done = crownflow("run", survey, "--results", results, *FLAGS, "--config", "maxima.min_height=8")
        written = gpd.read_parquet(results / "trees.parquet")
        assert sorted(written.tree_id) == read_trees(results).tree_id.tolist()
    (copy,) = (results / "edited").iterdir()
    assert f"edited/{copy.name}" in done.stderr and len(read_trees(copy)) == len(before) - 1
    with closing(sqlite3.connect(results / "trees.gpkg")) as database:
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]

    assert "1 deleted" in crownflow("keep-edits", results).stdout
    with open_in_a_gis(results / "corrections.gpkg") as gis:
        run(survey, results, *FLAGS)
        assert read_trees(results).tree_id.tolist() == before.tree_id[1:].tolist()
        gis.execute("DELETE FROM not_trees")
        run(survey, results, *FLAGS)
        assert read_trees(results).tree_id.tolist() == before.tree_id.tolist()


def test_every_kind_of_edit_becomes_a_correction_that_outlives_the_detector(survey, results):
    trees, crowns, (deleted, moved, redrawn, measured, shared) = tallest(results, 5)
    ids, old = trees.tree_id.copy(), trees.geometry.copy()
    trees["inspected"] = pd.Series({measured: "2026-05-01"})
    trees.loc[measured, ["dbh_cm", "species"]] = 77.0, "Tilia cordata"
    trees.loc[moved, "geometry"] = translate(old[moved], 0.7, 0.4)
    crowns.loc[redrawn, "geometry"] = outline = scale(crowns.geometry[redrawn], 1.2, 1.2, origin=old[redrawn])
    added = gpd.GeoDataFrame(geometry=[second := translate(old[shared], 1.2, 0)], crs=trees.crs)
    save(results, trees=pd.concat([trees.drop(deleted), added]), crowns=crowns)
    assert "1 added" in crownflow("keep-edits", results).stdout
    assert "no new edits" in crownflow("keep-edits", results).stdout
    content = (results / "corrections.gpkg").read_bytes()

    for detector in ("maxima", "silva"):
        done = crownflow(
            "run",
            survey,
            "--results",
            results,
            *FLAGS,
            "--detector",
            detector,
            "--tile-size",
            30 if detector == "silva" else 500,
        )
        now, shapes = (read_trees(results, layer).set_index("tree_id") for layer in ("trees", "crowns"))
        assert "edited" not in done.stderr and now.index.is_unique
        assert now.distance(old[deleted]).min() > 1 and now.distance(second).min() < 0.01
        assert now.geometry[ids[moved]].distance(trees.geometry[moved]) < 0.01
        assert now.geometry[ids[shared]].distance(old[shared]) < 0.01
        assert now.geometry[ids[redrawn]].distance(old[redrawn]) < 0.01
        assert shapes.geometry[ids[redrawn]].hausdorff_distance(outline) < 0.01
        assert shapes.drop(ids[redrawn]).intersection(outline).area.sum() < 0.01
        row = now.loc[ids[measured]]
        assert (row.dbh_cm, row.species, row.inspected, row.stem_equation) == (
            77,
            "Tilia cordata",
            "2026-05-01",
            "measured",
        )
        assert (fixed := now[now.origin == "corrected"]).carbon_kg.gt(0).all() and len(fixed) == 5
        if detector == "maxima":
            assert len(now) == len(trees)
    assert (results / "corrections.gpkg").read_bytes() == content


def test_edits_that_are_kept_twice_before_a_run_count_once(survey, results):
    trees, _, (row, *_) = tallest(results, 1)
    for step in (0.5, 0.5):
        trees.loc[row, "geometry"] = translate(trees.geometry[row], step, 0)
        save(results, trees=trees)
        assert "1 moved" in crownflow("keep-edits", results).stdout
    (drawn,) = pyogrio.read_dataframe(results / "corrections.gpkg", layer="trees").geometry
    assert drawn.distance(trees.geometry[row]) < 0.01


def test_all_outputs_show_the_corrected_trees_under_their_old_ids_but_scores_do_not(
    small_demo, survey, draft, tmp_path
):
    truth = pyogrio.read_dataframe(small_demo / "reference.gpkg", layer="trees")
    before = read_trees(draft)
    plot = gpd.GeoDataFrame(geometry=[shapely.box(*before.total_bounds).buffer(-12)], crs=before.crs)
    drawn, fixes, out = (
        truth[truth.intersects(plot.geometry[0])][["geometry"]],
        tmp_path / "fixes.gpkg",
        tmp_path / "out",
    )
    drawn.to_file(fixes, layer="trees")
    plot.to_file(fixes, layer="plots")
    plot.translate(0, 500).to_file(fixes, layer="not_trees")  # it meets no tree
    plot.to_file(tmp_path / "zones.gpkg")
    drawn.centroid.to_file(tmp_path / "register.gpkg")
    flags = [f"--{key}={tmp_path / key}.gpkg" for key in ("zones", "register")]
    flags += [
        "--corrections",
        fixes,
        "--reference",
        fixes,
        "--previous",
        draft,
        "--earlier",
        survey,
        "--tag-points",
        "true",
    ]
    run(survey, out, *FLAGS, *flags)

    trees, inside = read_trees(out), drawn.centroid.within(plot.geometry[0]).sum()
    assert trees.within(plot.geometry[0]).sum() == inside == pyogrio.read_dataframe(out / "zones.gpkg").tree_count[0]
    fixed = {*trees[trees.origin == "corrected"].tree_id}
    assert len(fixed) == len(drawn) and len(fixed & {*before.tree_id}) > len(fixed) / 2
    assert {*pyogrio.read_dataframe(out / "register.gpkg", layer="register").tree_id} == fixed
    assert {*pyogrio.read_dataframe(out / "change.gpkg", layer="change").tree_id.dropna()} == {*trees.tree_id}
    tagged = {*np.concatenate([laspy.read(path).tree_id for path in (out / "tagged_points").glob("*.laz")])}
    assert fixed <= tagged <= {0, *trees.tree_id}
    uncorrected = json.loads(crownflow("evaluate", draft / "trees.gpkg", fixes, "--full").stdout)
    assert read_metrics(out)["errors"] == uncorrected["errors"] and uncorrected["errors"]["position_m"]["mae"] > 0.1
    assert "TOO HIGH" in crownflow("evaluate", out / "trees.gpkg", fixes).stderr
    page = (out / "report.html").read_text()
    assert "Corrections that change nothing</dt><dd>1<" in page and "Ground checked" in page


def test_previous_may_be_the_results_and_dropping_it_loses_nothing(survey, results):
    before = read_trees(results)
    save(results, trees=before.assign(order=[f"W{number}" for number in before.index]))
    flags = [*FLAGS, "--detector", "silva", "--previous", results]
    run(survey, results, *flags)
    both = read_trees(results).merge(before.assign(was=[f"W{n}" for n in before.index]), on="tree_id")
    assert len(both) > 0.7 * len(before) and (both.order == both.was).all()
    assert not run(survey, results, *flags)
    done = crownflow("run", survey, "--results", results, *flags[:-2])
    assert "no `previous`" in done.stderr
    assert read_trees(max((results / "edited").iterdir())).order.notna().sum() == len(both)


def test_one_more_correction_reruns_only_the_batches_that_it_reaches(tmp_path):
    from crownflow.demo.writing import write_demo

    write_demo(tmp_path / "demo", side=240)
    (survey := tmp_path / "survey").mkdir()
    shutil.move(tmp_path / "demo" / "lidar", survey)
    flags, out = [*FLAGS, "--tile-size", 120], tmp_path / "out"
    batches = run(survey, out, *flags)["detect"]
    trees = read_trees(out)
    ends = trees.loc[[(trees.geometry.x + trees.geometry.y).idxmin(), (trees.geometry.x + trees.geometry.y).idxmax()]]
    for count in (1, 2):
        ends[:count][["geometry"]].to_file(out / "corrections.gpkg", layer="not_trees")
        ran = run(survey, out, *flags)
        assert ran.keys() == {"correct", "tally_corrections", "stems", "inventory", "report"}
        assert ran["correct"] == ran["stems"] < batches and len(read_trees(out)) == len(trees) - count


def test_an_untouched_draft_is_no_reference_and_plot_edges_cost_nothing(survey, results):
    crownflow("suggest", survey, "--results", results, *FLAGS, "--random", "--count", 6, "--size", 25)
    path = results / "suggested.gpkg"
    assert "just as Crownflow drafted" in refusal(survey, results.parent / "other", "--reference", path)
    plots = pyogrio.read_dataframe(path, layer="plots")
    pyogrio.write_dataframe(plots.drop(columns="draft"), path, layer="plots")  # as earlier releases wrote it
    assert "just as Crownflow drafted" in crownflow("evaluate", results / "trees.gpkg", path, check=False).stderr
    pyogrio.write_dataframe(plots.assign(draft=plots.draft.where(plots.index < 1)), path, layer="plots")
    for rule in ("iou", "outline"):
        done = crownflow("evaluate", results / "trees.gpkg", path, "--match", rule)
        assert json.loads(done.stdout)["f1"] == 1


def test_no_command_writes_over_what_the_run_reads(survey, results, tmp_path):
    points = read_trees(results)[:5][["geometry"]]
    points.get_coordinates().to_csv(register := tmp_path / "reg.csv", index=False)
    points.buffer(9).to_file(zones := tmp_path / "zones.shp")
    points.to_file(fixes := results / "corrections.gpkg", layer="not_trees")
    (link := tmp_path / "link.csv").symlink_to(register)
    run(survey, results, *FLAGS, "--register", register, "--zones", zones)
    content = {path: path.read_bytes() for path in (register, zones, fixes)}
    for command in (
        *(("export", results, path) for path in (register, link, zones, survey / "trees.csv")),
        ("evaluate", results / "trees.gpkg", zones, "--matches", fixes),
        ("evaluate", results / "trees.gpkg", zones, "--metrics", register),
        ("run", survey, "--results", results, "--corrections", results / "trees.gpkg"),
    ):
        assert crownflow(*command, check=False).stderr.startswith("Error: "), command
    assert content == {path: path.read_bytes() for path in content}
    (other := tmp_path / "other.csv").write_text("old")
    crownflow("export", results, other)
    assert "tree_id" in other.read_text()


def test_a_reference_as_corrections_gives_exactly_its_trees(real_data, tmp_path):
    reference = real_data / "teak" / "reference.gpkg"
    run(real_data / "teak", tmp_path, *FLAGS, "--corrections", reference)
    truth, crowns = pyogrio.read_dataframe(reference, layer="trees"), read_trees(tmp_path, "crowns")
    assert len(crowns) == len(truth) == 424
    assert all(crowns.hausdorff_distance(shape).min() < 0.001 for shape in truth.geometry)
