import json
from dataclasses import asdict

import numpy as np
import pytest
from stands import cone_heights, layers_of, trees_at

from crownflow.errors import ModelError, SurveyWarning, collecting
from crownflow.layers.point_grids import PointGrids
from crownflow.postprocess.settings import Stems
from crownflow.postprocess.stems.calibration import Sample, calibrate, fit_to_register
from crownflow.postprocess.stems.equations import FOREST, SUMS, biomass_kg, open_grown, read_fit, terms, totals
from crownflow.postprocess.stems.estimating import STEP, crown_base, crown_shapes, estimate, measure


def columns_of(trees, layers, local=None, **settings):
    predictors, _, _ = measure(trees, [layers], [])
    return estimate(trees, predictors, np.full(len(trees), ""), Stems(**settings), open_grown(), local).columns


def town_trees(count, seed, times=1.0):
    """Stems by a law of their own, with limes a fifth thicker than the others."""
    rng = np.random.default_rng(seed)
    height, crown = rng.uniform(6, 25, count), rng.uniform(4, 12, count)
    predictors = np.column_stack([np.log(height), np.log(crown), rng.uniform(0, 0.6, (count, 5))])
    species = rng.choice(["Tilia cordata 'Rancho'", "TILIA CORDATA", "Acer rubrum", "Acer rubrum L."], count)
    mean = times * 3.0 * height**0.5 * crown**0.6 * np.where(np.char.startswith(species, "T"), 1.1, 0.9)
    return Sample(rng.uniform(0, 500, (count, 2)), predictors, mean * rng.lognormal(0, 0.15, count), species)


def test_the_forest_equation_is_the_published_one():
    trees = trees_at([(50, 50)], 4, 20)
    columns = columns_of(trees, layers_of(trees), equation="forest")
    assert columns["dbh_cm"] == pytest.approx(0.557 * (20 * trees.diameter) ** 0.809 * 1.0016, rel=1e-3)
    assert columns["dbh_low_cm"] < columns["dbh_cm"] < columns["dbh_high_cm"]
    assert columns["carbon_kg"] == pytest.approx(0.47 * columns["biomass_kg"], rel=1e-3)


def test_crowding_chooses_the_equation_and_a_tree_without_a_height_gets_none():
    wood = [(x, y) for x in range(3, 60, 6) for y in range(3, 60, 6)]
    trees = trees_at([(33, 33), (85, 85), *wood], 4.5, 18)
    layers = layers_of(trees)
    trees.height[2] = np.nan
    columns = columns_of(trees, layers)
    assert columns["stem_equation"][:3].tolist() == ["forest", "open", ""]
    assert columns["dbh_cm"][1] > 1.2 * columns["dbh_cm"][0]
    assert all(np.isnan(values[2]) for name, values in columns.items() if name != "stem_equation")


def test_a_plot_smaller_than_the_rings_still_gets_diameters():
    trees = trees_at([(3, 3)], 2, 10)
    assert 5 < columns_of(trees, layers_of(trees, (0, 0, 6, 6)))["dbh_cm"][0] < 60


def test_calibration_learns_a_law_its_species_and_an_honest_interval():
    taught, new = town_trees(600, 0), town_trees(4000, 1)
    taught.dbh[:3] = 950  # typing errors
    fit = calibrate(taught, open_grown(), "auto")
    assert fit.equation.slopes["log_crown_diameter"] == pytest.approx(0.6, abs=0.06)
    assert fit.equation.species == pytest.approx({"acer rubrum": -0.1, "tilia cordata": 0.1}, abs=0.03)
    ratio = new.dbh / fit.equation.diameter(new.predictors)
    assert ratio.mean() == pytest.approx(1, abs=0.03)
    assert 0.76 < ((fit.equation.interval[0] < ratio) & (ratio < fit.equation.interval[1])).mean() < 0.84
    assert (new.dbh / fit.equation.diameter(new.predictors, new.species)).std() < 0.9 * ratio.std()


def test_the_cross_validated_error_of_a_few_stems_is_that_of_new_trees():
    new, claimed, true = town_trees(2000, 99), [], []
    for seed in range(20):
        fit = calibrate(town_trees(15, seed), open_grown(), "auto")
        claimed.append(fit.cross_validation["rmse_cm"])
        true.append(np.sqrt(np.mean((fit.equation.diameter(new.predictors) - new.dbh) ** 2)))
    assert np.mean(claimed) == pytest.approx(np.mean(true), rel=0.15)


def test_stems_of_town_trees_leave_the_forest_alone():
    trees = trees_at([(33, 33), (85, 85), *((x, y) for x in range(3, 60, 6) for y in range(3, 60, 6))], 4.5, 18)
    fit = calibrate(town_trees(50, 0), open_grown(), "auto")
    assert columns_of(trees, layers_of(trees), fit)["stem_equation"][:2].tolist() == ["forest", "local"]


def test_too_few_stems_and_girths_are_warned_of():
    with pytest.warns(SurveyWarning, match="Only 9"):
        assert fit_to_register(town_trees(9, 0), open_grown(), "auto", "a.csv").equation is None
    with pytest.warns(SurveyWarning, match="girths"):
        fit_to_register(town_trees(40, 0, np.pi), open_grown(), "auto", "a.csv")
    with collecting() as raised:
        fit_to_register(town_trees(40, 0), open_grown(), "auto", "a.csv")
    assert not raised


@pytest.mark.parametrize("change", [{"format_version": 2}, {"equation": {"intercept": "x"}}])
def test_a_stored_fit_reads_back_unless_it_is_damaged(change, tmp_path):
    fit, path = calibrate(town_trees(50, 0), FOREST, "auto"), tmp_path / "stems.json"
    path.write_text(json.dumps(asdict(fit)))
    assert read_fit(path) == fit
    path.write_text(json.dumps(asdict(fit) | change))
    with pytest.raises(ModelError, match=r"stems\.json"):
        read_fit(path)


@pytest.mark.parametrize("count", [5, 2000])
def test_the_interval_of_a_total_holds_the_truth_in_four_of_five_simulated_forests(count):
    rng, spread, shared = np.random.default_rng(0), np.full(count, 0.3), 0.1
    dbh, height = rng.uniform(20, 60, count), rng.uniform(10, 25, count)
    biomass = biomass_kg(dbh, height, spread, 0.55)
    sums = terms(biomass, biomass / 2, spread, np.full(count, shared))
    total = totals({name: sums[name].sum(keepdims=True) for name in SUMS})
    stems = dbh * rng.lognormal(-(0.3**2) / 2, 0.3, (1000, count)) * rng.lognormal(0, shared, (1000, 1))
    weights = 0.0673 * (0.55 * stems**2 * height) ** 0.976 * rng.lognormal(-(0.357**2) / 2, 0.357, stems.shape)
    true = weights.sum(axis=1) * rng.lognormal(0, 0.2, 1000) / 1000
    assert 0.75 < ((total["biomass_low_t"] < true) & (true < total["biomass_high_t"])).mean() < 0.85


@pytest.mark.parametrize("normalised", [False, True])
def test_a_cone_s_base_and_volume(normalised):
    trees = trees_at([(20, 20), (32, 32)], [5, 0.4], 20)
    layers = layers_of(trees, (0, 0, 40, 40))
    layers.arrays["dtm"] = np.full(layers.grid.shape, 300, np.float32)
    top = cone_heights(trees, *layers.grid.xy(*np.indices(layers.grid.shape)))
    below = np.random.default_rng(0).choice([0, 2, 10, 12], top.shape, p=[0.4, 0.1, 0.1, 0.4]).astype(np.float32)
    top, bottom = (values + (0 if normalised else 300) for values in (top, np.minimum(below, top)))
    base, volume = crown_shapes(trees, layers, PointGrids(top, *[bottom] * 6, None, []))
    assert base[0] == pytest.approx(10, abs=0.3)  # and not the shrubs at 2 m
    assert volume[0] == pytest.approx(trees.area[0] * 10 / 3, rel=0.08)
    assert np.isnan(base[1]) and np.isnan(volume[1])


def test_a_gap_high_in_a_crown_is_not_its_base():
    returns = np.r_[np.linspace(5, 12, 60), np.linspace(18, 20, 20)]
    assert 5 < crown_base(np.bincount((returns / STEP).astype(int)), 20.0) < 6


def test_a_dead_tree_has_a_stem_but_no_living_biomass():
    trees = trees_at([(20, 20), (50, 50), (80, 80)], 4, 15).with_columns(dead_probability=np.array([0.9, 0.1, np.nan]))
    columns = columns_of(trees, layers_of(trees))
    assert len(set(columns["dbh_cm"])) == 1
    assert list(columns["biomass_kg"] > 0) == list(columns["carbon_kg"] > 0) == [False, True, True]
