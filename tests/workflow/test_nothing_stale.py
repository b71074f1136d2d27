"""After any changes of settings, the results are those of a fresh run."""

import random
import shutil

import geopandas as gpd
import pyogrio
import pytest
import shapely
from geopandas.testing import assert_geodataframe_equal
from running import crownflow, read_trees, run

EXEMPT = ("work", "logs", ".snakemake")


@pytest.fixture(scope="module")
def options(small_demo, tmp_path_factory):
    """A survey, and groups of flags that each add outputs or change the trees."""
    folder = tmp_path_factory.mktemp("options")
    (folder / "survey" / "lidar").mkdir(parents=True)
    shutil.copy(small_demo / "lidar" / "demo_ne.laz", folder / "survey" / "lidar")
    truth = pyogrio.read_dataframe(small_demo / "reference.gpkg", layer="trees")
    gpd.GeoSeries([shapely.box(*truth.total_bounds)], crs=truth.crs).to_file(folder / "zones.gpkg")
    truth.centroid.to_file(folder / "register.gpkg")
    return folder / "survey", {
        "zones": ["--zones", folder / "zones.gpkg"],
        "register": ["--register", folder / "register.gpkg"],
        "reference": ["--reference", small_demo / "reference.gpkg"],
        "earlier": ["--earlier", folder / "survey"],
        "points": ["--tag-points", "true"],
        "tiles": ["--tile-size", 30],
        "taller": ["--config", "maxima.min_height=12"],
        "fusion": ["--detector", "fusion"],
    }


def flags_of(options, names):
    return ["--detector", "maxima", "--filter", "off", *(flag for name in names for flag in options[1][name])]


def outputs(results):
    paths = [path.relative_to(results) for path in results.rglob("*")]
    return {str(path) for path in paths if not set(path.parts) & set(EXEMPT)}


@pytest.mark.parametrize("seed", range(2))
def test_a_sequence_of_settings_ends_as_a_fresh_run(options, tmp_path, seed):
    rng, names = random.Random(seed), list(options[1])
    rng.shuffle(names)
    # Between them, the earlier runs have every option. The last has two.
    for chosen in (names[:4], names[4:], last := rng.sample(names, 2)):
        run(options[0], tmp_path / "reused", *flags_of(options, chosen))
    run(options[0], tmp_path / "fresh", *flags_of(options, last))
    assert outputs(tmp_path / "reused") == outputs(tmp_path / "fresh")
    assert (tmp_path / "reused/figures.csv").read_text() == (tmp_path / "fresh/figures.csv").read_text()
    for path in (tmp_path / "fresh").glob("*.gpkg"):
        for layer in [name for name, kind in pyogrio.list_layers(path) if kind]:
            both = [pyogrio.read_dataframe(tmp_path / each / path.name, layer=layer) for each in ("reused", "fresh")]
            assert_geodataframe_equal(*both)


def test_what_the_user_made_or_edited_stays(options, tmp_path):
    run(options[0], tmp_path, *flags_of(options, ["zones", "register"]))
    (tmp_path / "notes.txt").write_text("mine")
    zones = pyogrio.read_dataframe(tmp_path / "zones.gpkg")
    pyogrio.write_dataframe(zones.assign(note="checked"), tmp_path / "zones.gpkg", layer="zones")
    done = crownflow("run", options[0], "--results", tmp_path, *flags_of(options, []))
    assert "zones.gpkg is from earlier settings" in done.stderr
    assert list(pyogrio.read_dataframe(tmp_path / "zones.gpkg").note) == ["checked"]
    assert (tmp_path / "notes.txt").exists() and len(read_trees(tmp_path)) > 3
    refused = crownflow("export", tmp_path, tmp_path / "rows.csv", "--layer", "register", check=False)
    assert refused.returncode and not (tmp_path / "register.gpkg").exists()
