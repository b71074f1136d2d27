import json
import shutil

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from stands import trees_at

from crownflow import CrownflowError, score
from crownflow.cli import main
from crownflow.evaluation.true_count import ratio_estimate
from crownflow.geometry.grid import Bounds
from crownflow.inventory.writing import write_inventory
from crownflow.learning.random_plots import all_plots, draw_plots
from crownflow.survey.frame import Frame

L_SHAPE = [Bounds(0, 0, 130, 40), Bounds(0, 40, 45, 110), Bounds(80, 70, 100, 95)]


def test_plots_cover_every_place_once_and_have_equal_chances():
    plots = all_plots(L_SHAPE, 30)
    area = sum(bounds.area for bounds in L_SHAPE)
    assert shapely.area(plots).sum() == pytest.approx(area) == shapely.union_all(plots).area
    drawn = pd.Series([plot.wkb for seed in range(400) for plot in draw_plots(L_SHAPE, 5, 30, seed).plots])
    assert drawn.value_counts().to_numpy() / 400 == pytest.approx([5 / len(plots)] * len(plots), abs=0.08)


@pytest.mark.parametrize("clumping", [0.3, 1.0], ids=["forest", "town"])
@pytest.mark.parametrize("count", [10, 30])
def test_the_interval_holds_the_truth_in_simulated_surveys(clumping, count):
    rng = np.random.default_rng(0)
    true = rng.poisson(rng.lognormal(3, clumping, 500))
    detected = rng.binomial(true, rng.beta(9, 3, 500)) + rng.poisson(1.5, 500)
    samples = [rng.choice(500, count, replace=False) for _ in range(1500)]
    estimate, low, high = np.transpose([ratio_estimate(true[s], detected[s], detected.sum(), 500) for s in samples])
    assert 0.93 < ((low <= true.sum()) & (true.sum() <= high)).mean() < 0.99
    assert estimate.mean() == pytest.approx(true.sum(), rel=0.02)


def test_a_census_has_no_error():
    assert ratio_estimate(np.array([5, 9, 2]), np.array([4, 4, 0]), 8, 3) == (16, 16, 16)


@pytest.fixture(scope="module")
def drawn(small_demo, tmp_path_factory):
    """Results that miss every fourth tree, the plots drawn on them, and the true trees."""
    results = tmp_path_factory.mktemp("results")
    truth = gpd.read_file(small_demo / "reference.gpkg", layer="trees")
    trees_at(truth.centroid.get_coordinates()[truth.index % 4 > 0], 1.5, 10).save(results / "part.npz")
    frame = Frame(truth.crs.to_string())
    write_inventory([results / "part.npz"], frame, "maxima", results / "trees.gpkg", results / "trees.parquet")
    assert (
        main(["suggest", str(small_demo), "--results", str(results), "--random", "--size", "21", "--count", "12"]) == 0
    )
    return results, gpd.read_file(results / "suggested.gpkg", layer="plots"), truth


def corrected(drawn, tmp_path, plots):
    results, _, truth = drawn
    truth[truth.intersects(plots.union_all())].to_file(tmp_path / "mine.gpkg", layer="trees")
    plots.to_file(tmp_path / "mine.gpkg", layer="plots")
    metrics = score(results / "trees.gpkg", tmp_path / "mine.gpkg", bootstrap=0)
    return json.loads(json.dumps(metrics["true_count"])), " ".join(metrics["warnings"])


@pytest.mark.parametrize("kept", [12, 10])
def test_corrected_plots_give_the_true_count_also_when_the_last_are_left_undone(kept, drawn, tmp_path):
    count, _ = corrected(drawn, tmp_path, drawn[1][:kept][::-1])
    assert count["interval"][0] <= len(drawn[2]) <= count["interval"][1]
    assert (count["plots"], count["plots_in_survey"]) == (kept, 16) and count["detected"] < count["interval"][0]


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda plots: plots.drop(index=3), "plot 4 was deleted"),
        (lambda plots: plots.set_geometry(plots.translate(1)), "was moved"),
        (lambda plots: pd.concat([plots, plots[:1]]), "several draws"),
        (lambda plots: plots[:3], "Draw more"),
        (lambda plots: plots[["geometry"]], ""),
    ],
)
def test_other_plots_get_no_claim(edit, cause, drawn, tmp_path):
    count, warnings = corrected(drawn, tmp_path, edit(drawn[1]))
    assert count is None and cause in warnings and ("true count" in warnings) == bool(cause)


def test_an_uncorrected_draft_and_another_survey_get_no_claim(drawn, tmp_path):
    results = drawn[0]
    with pytest.raises(CrownflowError, match="Correct them"):
        score(results / "trees.gpkg", results / "suggested.gpkg", bootstrap=0)
    confirmed = shutil.copy(results / "suggested.gpkg", tmp_path)
    gpd.read_file(confirmed, layer="plots").assign(draft=None).to_file(confirmed, layer="plots")
    found = gpd.read_file(results / "trees.gpkg", layer="trees")
    metrics = score(pd.concat([found, found.set_geometry(found.translate(200))]), confirmed, bootstrap=0)
    assert metrics["true_count"] is None and "other ground" in " ".join(metrics["warnings"])
