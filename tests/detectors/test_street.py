import gzip
from dataclasses import replace
from itertools import combinations

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.spatial.distance import cdist

from crownflow.config.loading import load_config
from crownflow.detectors.street import Street, process
from crownflow.detectors.street.detection import detect
from crownflow.detectors.street.process import contrast, data_energy, gather
from crownflow.errors import ConfigError, SurveyError
from crownflow.geometry.grid import Bounds, Grid
from crownflow.geometry.tiling import HALO
from crownflow.inventory.table import Trees
from crownflow.layers.roads import in_classes, near_roads
from crownflow.layers.settings import ROAD_CLASSES
from crownflow.layers.store import Layers
from crownflow.survey.finding.listing import named_in
from crownflow.survey.frame import Frame
from crownflow.survey.source import Source
from crownflow.survey.vectors.reading import read_vector_header

FRAME, AREA = Frame("EPSG:32633"), Bounds(0, 0, 200, 160)
ROW = [(10.25 + 12 * k, 30.25 + k, 4, 12) for k in range(15)]  # x, y, radius, height
LONER = (100.25, 130.25, 5, 15)


def scene(trees, sources=()):
    grid = Grid.covering(AREA, 0.5)
    x, y = grid.xy(*np.indices(grid.shape))
    chm = np.zeros(grid.shape, np.float32)
    for east, north, radius, height in trees:
        share = np.hypot(x - east, y - north) / radius
        chm = np.maximum(chm, np.where(share <= 1, height * (1 - 0.4 * share**2), 0), dtype=np.float32)
    return Layers(grid, {"chm": chm, "vegetation": (chm > 0).astype(np.uint8)}, sources=list(sources), frame=FRAME)


def roads(folder, shapes, **columns):
    gpd.GeoDataFrame(columns, geometry=shapes, crs=FRAME.crs).to_file(folder / "roads.gpkg")
    return [Source(str(folder / "roads.gpkg"), "roads", "", FRAME.crs, AREA)]


def assert_finds(trees, truth):
    assert len(trees) == len(truth)
    assert cdist(np.c_[trees.x, trees.y], np.array(truth)[:, :2]).min(axis=0).max() <= 1


def test_data_energy_on_a_mask_is_the_papers():
    rng = np.random.default_rng(0)
    mask = scene(ROW)["vegetation"][230:290, :80] & (rng.random((60, 80)) < 0.9)
    evidence = gather(mask, np.array([4.0, 8.0]), 2.0, 0.2)
    for row, col, size in [(29, 20, 1), *rng.integers((10, 10, 0), (50, 70, 2), (100, 3))]:
        away, radius = np.hypot(*(np.indices(mask.shape) - np.reshape([row, col], (2, 1, 1)))), (4, 8)[size]
        disc, ring = mask[away <= radius].mean(), mask[(away > radius) & (away <= radius + 2)].mean()
        d = disc - ring if disc else 0
        assert contrast(evidence, row, col, size) == pytest.approx(d)
        assert data_energy(evidence, row, col, size) == pytest.approx(1 - d / 0.2 if d < 0.2 else np.exp(0.2 - d) - 1)


def test_overlap_agrees_with_shapely():
    for distance, *radii in np.random.default_rng(1).uniform((0, 1, 1), (12, 8, 8), (100, 3)):
        a, b = (shapely.Point(x, 0).buffer(radius, 128) for x, radius in zip((0, distance), radii))
        assert process.overlap(distance, *radii) == pytest.approx((a & b).area / min(a.area, b.area), abs=1e-3)


@pytest.mark.parametrize(("a", "b"), [(True, True), (True, False), (False, True)])
def test_alignment_agrees_with_the_formula(a, b):
    energy = process.Energy(1.0, 1.0, 3.5, a, b, 50.0)
    for discs in np.random.default_rng(2).uniform(5, 30, (20, 6, 7)):
        offsets, h, values = discs[:, :2] - discs[0, :2], discs[:, process.HEIGHT], []
        for j, k in combinations(range(1, 6), 2):
            phi = np.arccos(offsets[j] @ offsets[k] / np.hypot(*offsets[j]) / np.hypot(*offsets[k]))
            heights = (abs(h[0] - h[j]) + abs(h[0] - h[k])) / (2 * h[[0, j, k]].max())
            values.append((a * min(phi, np.pi - phi) / (np.pi / 2) + b * heights) / (a + b))
        assert process.alignment(discs, 0, np.arange(1, 6), energy, 0.0) == pytest.approx(min(values))


@pytest.mark.parametrize("changes", [{}, {"data_term": "mask", "site_spacing": 0, "alignment_weight": 3.5}])
def test_a_row_lives_and_a_lone_tree_dies(changes):
    trees = detect(scene([*ROW, LONER]), Street(**changes))
    assert_finds(trees, ROW)
    assert np.allclose(trees.diameter, 8, atol=1.2)
    assert np.allclose(trees.height, 12, atol=0.3)


def test_without_alignment_the_lone_tree_stays():
    assert_finds(detect(scene([*ROW, LONER]), Street(use_angle=False, use_height=False)), [*ROW, LONER])


def test_cover_thins_a_wood_and_spares_a_row():
    wood = [(x, y, 5, 15) for x in np.arange(4.25, 200, 9) for y in np.arange(90.25, 160, 9)]
    spared, thinned = (detect(scene(ROW + wood), Street(cover_weight=weight)) for weight in (0, 0.6))
    assert (thinned.y > 80).sum() < 0.5 * (spared.y > 80).sum()
    assert_finds(thinned[thinned.y < 80], ROW)


def test_imagery_alone_finds_the_row():
    layers = scene([*ROW, LONER])
    del layers.arrays["chm"]
    trees = detect(layers, Street())
    assert_finds(trees, ROW)
    assert np.isnan(trees.height).all()


def test_bare_ground_has_no_trees():
    assert not len(detect(scene([]), Street()))


def test_roads_choose_among_rows(tmp_path):
    park = [(x, y + 90, radius, height) for x, y, radius, height in ROW]
    lines = [shapely.LineString([(0, y), (200, y + 17)]) for y in (22, 112)]
    layers = scene(ROW + park, roads(tmp_path, lines, highway=["residential", "footway"]))
    assert_finds(detect(layers, Street()), ROW)
    assert_finds(detect(layers, Street(roads="off")), ROW + park)
    assert not len(detect(replace(layers, sources=[]), Street(roads="on")))


def test_tiles_agree_and_no_tree_is_doubled_at_a_border():
    rng = np.random.default_rng(3)
    layers = scene([(100 + rng.normal(0, 0.4), 8 + 9 * k, rng.uniform(3, 5), rng.uniform(11, 13)) for k in range(17)])
    halves = (AREA._replace(right=100), AREA._replace(left=100))
    parts = [(core, detect(layers.around(core, HALO), Street())) for core in halves]
    parts = [trees[core.holds(trees.x, trees.y)] for core, trees in parts]
    assert all(map(len, parts))
    assert sorted(Trees.join(parts).tree_id) == sorted(detect(layers, Street()).tree_id)


def test_the_seed_decides_a_short_run():
    first, again, other = (detect(scene(ROW), Street(iterations=3, site_spacing=0, seed=seed)) for seed in (1, 1, 2))
    assert first.tree_id.tolist() == again.tree_id.tolist() != other.tree_id.tolist()


def test_radii_in_the_wrong_order_are_refused():
    with pytest.raises(ConfigError, match="min_radius"):
        load_config({"street": {"min_radius": 9, "max_radius": 4}})


def test_lines_and_polygons_have_their_own_reach(tmp_path):
    line, square = shapely.LineString([(-50, -5), (90, 60)]), shapely.box(150, 100, 170, 140)
    layers = scene([], roads(tmp_path, [line, square]))
    cells = shapely.points(*layers.grid.xy(*np.indices(layers.grid.shape)))
    beyond = np.minimum(shapely.distance(cells, line) - 20, shapely.distance(cells, square) - 1)
    clear = abs(beyond) > 0.1
    assert (near_roads(layers, line_distance=20, polygon_distance=1) == (beyond < 0))[clear].all()
    assert near_roads(scene([]), line_distance=20, polygon_distance=1) is None


def test_a_citys_own_road_types_are_kept():
    values = ["Primary_link", "footway", "Hauptstraße", None]
    assert in_classes(pd.DataFrame({"highway": values}), ROAD_CLASSES).tolist() == [True, False, False, False]
    assert in_classes(pd.DataFrame({"TYPE": values}), ROAD_CLASSES).tolist() == [True, False, True, True]
    assert in_classes(pd.DataFrame({"highway": values}), []).all()


@pytest.mark.parametrize("name", ["roads.osm", "roads.osm.gz"])
def test_an_osm_extract_gives_its_streets(tmp_path, name):
    lon, lat = (15.0, 15.002), (52.0, 52.001)
    nodes = [f'<node id="{1 + 2 * i + j}" lat="{lat[i]}" lon="{lon[j]}"/>' for i in range(2) for j in range(2)]
    ways = [
        f'<way id="{i}"><nd ref="{i}"/><nd ref="{i + 1}"/><tag k="highway" v="{kind}"/></way>'
        for i, kind in ((1, "residential"), (3, "footway"))
    ]
    text = "\n".join(['<?xml version="1.0"?>', '<osm version="0.6">', *nodes, *ways, "</osm>"]).encode()
    (tmp_path / name).write_bytes(gzip.compress(text) if name.endswith("gz") else text)
    (path,) = named_in(tmp_path, "roads")
    header = read_vector_header(path, "roads")
    bounds = FRAME.bounds_from(header.crs, header.bounds)
    source = Source(str(path), "roads", "", header.crs, bounds)
    near = near_roads(
        Layers(Grid.covering(bounds, 1), sources=[source], frame=FRAME), line_distance=20, polygon_distance=0
    )
    assert near[-18:].all()
    assert not near[:-23].any()


def test_a_damaged_extract_is_named(tmp_path):
    (tmp_path / "roads.osm.pbf").write_bytes(b"not an extract")
    with pytest.raises(SurveyError, match=r"roads\.osm\.pbf"):
        read_vector_header(tmp_path / "roads.osm.pbf", "roads")


def test_without_roads_a_row_on_a_lawn_or_in_a_yard_goes_and_one_by_a_street_stays():
    lawn_row, yard_row = ([(x, y, 4, 12) for x in np.arange(52.25, 150, 12)] for y in (85.25, 135.25))
    layers = scene(ROW + lawn_row + yard_row)
    x, y = layers.grid.xy(*np.indices(layers.grid.shape))
    layers.arrays["green"] = ((y > 55) & (y < 110)).astype(np.uint8)
    layers.arrays["buildings"] = ((y > 110) & (layers["chm"] == 0) & (abs((x - 40.25) % 12 - 6) < 3)).astype(np.uint8)
    assert_finds(detect(layers, Street(lane_weight=0)), ROW + lawn_row + yard_row)
    assert_finds(detect(layers, Street()), ROW)


def test_low_plants_are_lawns_in_a_ready_canopy_model_only():
    layers = scene(ROW)
    layers.arrays["nhm"] = np.maximum(layers["chm"], 0.1)
    assert_finds(detect(layers, Street()), ROW)
    assert not len(detect(replace(layers, sources=[Source("chm.tif", "chm", "", FRAME.crs, AREA)]), Street()))
