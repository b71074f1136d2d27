import base64
import html
import io
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace

import geopandas
import numpy as np
import pytest
import rasterio
import shapely
from PIL import Image

from crownflow.detectors.registry import DETECTORS
from crownflow.errors import INFLATED
from crownflow.evaluation.run import evaluate_files
from crownflow.evaluation.settings import Evaluation
from crownflow.files import write_json
from crownflow.geometry.grid import Bounds, Grid
from crownflow.geometry.tiling import tiles_by_cell
from crownflow.inventory import writing as export
from crownflow.inventory.table import Trees
from crownflow.layers.store import write_mosaics
from crownflow.report import charts, map_data, methods
from crownflow.report.facts import Run, stage_times, training_curves
from crownflow.report.page import write_report
from crownflow.survey.frame import Frame
from crownflow.survey.source import Source

UTM, FEET = Frame("EPSG:32611"), Frame("EPSG:2263", 1200 / 3937)
PLOT = Bounds(300_000, 100_000, 300_100, 100_100)
MARKUP = "</script><img src=x onerror=alert(1)>"
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")


def trees_in(footprints, each):
    rng = np.random.default_rng(0)
    x, y = np.vstack([rng.uniform(box[:2], box[2:], (each, 2)) for box in footprints]).T
    return Trees.discs(x, y, rng.uniform(1, 4, len(x)), rng.uniform(3, 30, len(x)), rng.random(len(x)))


def run_of(folder, trees, footprints=(PLOT,), frame=UTM):
    trees.save(folder / "part.npz")
    export.write_inventory([folder / "part.npz"], frame, "maxima", folder / "trees.gpkg", folder / "trees.parquet")
    tiles = [tile for cell in tiles_by_cell(footprints, 500).values() for tile in cell]
    area = sum(box.area for box in footprints)
    return Run(folder, frame, tiles, [], 0.5, "maxima", False, {"height": {"pixel": 0.5}}, [], area / 4, area, {})


def write_raster(path, values, grid, frame):
    path.parent.mkdir(exist_ok=True)
    size = (grid.width, grid.height, len(values))
    with rasterio.open(path, "w", "GTiff", *size, frame.crs, frame.transform_of(grid), values.dtype) as raster:
        raster.write(values)


def with_pictures(run, bands):
    """An image and a height model that are bright in the north-west quarter alone."""
    grid = Grid.covering(PLOT, run.pixel)
    quarter = np.zeros((1, *grid.shape), np.float32)
    quarter[:, :100, :100] = 1
    chm, image = run.results / "rasters" / "chm.tif", run.results / "image.tif"
    write_raster(chm, quarter * 30, grid, run.frame)
    write_mosaics({"chm": [(chm, run.tiles[0])]}, run.frame, run.pixel, chm.parent)
    write_raster(image, (quarter * np.array([200, 100, 0])[:, None, None] + 30).astype(np.uint8), grid, run.frame)
    numbers = {band: index + 1 for index, band in enumerate(bands)}
    source = Source(str(image), "imagery", "", run.frame.crs, PLOT, pixel=run.pixel, bands=numbers, white=255)
    return replace(run, imagery=[source])


def scored(run):
    shapes = shapely.points([np.add(PLOT[:2], offset) for offset in (10, 20, 30, 40)])
    table = {"outcome": ["hit", "hit", "miss", "false"], "geometry": run.frame.geometries_out(shapes)}
    geopandas.GeoDataFrame(table, crs=run.frame.crs).to_file(run.results / "matches.gpkg", layer="matches")
    metrics = {"precision": 0.61, "recall": 0.72, "f1": 0.66, "rule": "iou", "min_iou": 0.4, "average_precision": None}
    metrics |= {"pr_curve": {"precision": [1, 0.61], "recall": [0.1, 0.72]}, "intervals": {"f1": [0.55, 0.77]}}
    write_json(run.results / "metrics.json", metrics | {"warnings": ["The reference has no plots."]})
    return replace(run, scored=True)


def with_features(run, points, reason="roof"):
    """A row through `points`, each of which is also a gap and a rejected detection."""
    layers = {
        "rows": ([shapely.linestrings(points)], {"count": 4, "spacing": 8.5, "gaps": 1}),
        "gaps": (shapely.points(points), {"row_id": np.arange(len(points))}),
        "rejected": (shapely.points(points), {"reason": reason, "tree_probability": 0.1, "height_m": np.nan}),
    }
    for layer, (shapes, columns) in layers.items():
        table = geopandas.GeoDataFrame(geometry=run.frame.geometries_out(np.array(shapes)), crs=run.frame.crs)
        table.assign(**columns).to_file(run.results / "trees.gpkg", layer=layer)
    energy = {"edges": [0, 0.5, 1], "counts": [37, 3]}
    rows = {"trees": 50, "street_trees": 40, "trees_in_rows": 31, "rows": 1, "gaps": len(points)}
    return replace(run, rows=rows | {"alignment_energy": energy})


def report(run):
    """The page, its words, and its map's data."""
    write_report(run, run.results / "report.html")
    page = (run.results / "report.html").read_text(encoding="utf-8")
    body = re.sub(r"<(script|style).*?</\1>|<[^>]*>", " ", page, flags=re.DOTALL)
    data = json.loads(re.search(r'id="map-data">(.*?)</script>', page)[1])
    return page, " ".join(html.unescape(body).split()), data


def decoded(picture):
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(picture["url"].split(",")[1]))).convert("RGB"))


@pytest.mark.parametrize(("frame", "bands"), [(UTM, ("red", "green", "blue")), (FEET, ("nir", "red", "green"))])
def test_figures_crowns_and_pictures_are_the_runs(tmp_path, frame, bands):
    trees = trees_in([PLOT], 120)
    _, words, data = report(scored(with_pictures(run_of(tmp_path, trees, frame=frame), bands)))
    for expected in (
        "Trees 120",
        "Density 120.0 per ha",
        "Canopy cover 25.0 %",
        "F1 0.66 0.55 to 0.77",
        "height.pixel 0.5",
    ):
        assert expected in words
    assert f"Median height {np.median(trees.height):.1f} m" in words and "The reference has no plots." in words
    offsets = np.frombuffer(base64.b64decode(data["trees"]["outlines"]), "<i2").reshape(-1, 2) / 100
    corners = (
        np.reshape(data["trees"]["xy"], (-1, 2)).repeat(data["trees"]["corners"], axis=0) + data["origin"] + offsets
    )
    np.testing.assert_allclose(corners, trees.on_map.corners, rtol=0, atol=0.011)
    assert data["complete"] and data["areas"][0]["matches"][2] == [30, 30]
    (image,), (height,) = (backdrop["pictures"] for backdrop in data["backdrops"])
    assert image["box"] == height["box"] == [0, 0, 100, 100]
    np.testing.assert_allclose(decoded(image)[[50, 150], 50], [[230, 130, 30], [30, 30, 30]], atol=4)
    assert np.argwhere(decoded(height)[..., 1] > 128).max(axis=0).tolist() == [99, 99]


def test_reads_what_the_evaluation_writes(tmp_path):
    trees = trees_in([PLOT], 30)
    run = run_of(tmp_path, trees)
    x, y = np.append(trees.x[:20], [PLOT.left] * 5), np.append(trees.y[:20], PLOT.bottom + np.arange(5))
    reference = tmp_path / "reference.gpkg"
    geopandas.GeoSeries(shapely.points(x + 0.25, y), crs=UTM.crs).to_file(reference, layer="trees")
    geopandas.GeoSeries([shapely.box(*PLOT.buffer(1))], crs=UTM.crs).to_file(reference, layer="plots")
    outputs = {"metrics_path": tmp_path / "metrics.json", "matches_path": tmp_path / "matches.gpkg"}
    evaluate_files(tmp_path / "trees.gpkg", reference, settings=Evaluation(), match_distance=0.5, seed=0, **outputs)
    words = report(replace(run, scored=True))[1]
    for expected in (
        "within 0.5 m",
        "Recall 0.80",
        "only in the reference 5",
        "not in the reference 10",
        "(RMSE) 0.25 m",
    ):
        assert expected in words


def test_no_trees_and_no_heights_are_normal(tmp_path):
    assert "No trees were found" in report(run_of(tmp_path, Trees.empty()))[1]
    _, words, data = report(run_of(tmp_path, replace(trees_in([PLOT], 9), height=np.full(9, np.nan))))
    assert "Median crown" in words and "Median height" not in words and "height_m" not in data["trees"]["columns"]


@pytest.mark.parametrize(
    "footprints",
    [
        [Bounds(300_000, 100_000, 303_000, 102_000)],
        [Bounds(x, y, x + 40, y + 40) for x in range(0, 100_000, 5000) for y in range(0, 100_000, 5000)],
    ],
    ids=["solid", "scattered"],
)
def test_large_surveys_are_sampled_widely_and_counted_whole(tmp_path, monkeypatch, footprints):
    monkeypatch.setattr(map_data, "MAX_TREES", 500)
    monkeypatch.setattr(export, "BATCH_ROWS", 700)
    trees = trees_in(footprints, 8000 // len(footprints))
    _, words, data = report(run_of(tmp_path, trees, footprints))
    assert "of the 8,000 trees" in words and 0 < data["shown"] <= 500
    boxes = np.array([area["box"] for area in data["areas"]])
    assert (np.ptp(boxes[:, :2], axis=0) > np.array(data["extent"][2:]) / 2).all()
    for area, box in zip(data["areas"], boxes + data["origin"] * 2):
        inside = shapely.contains_xy(shapely.box(*box), trees.x, trees.y)
        assert [data["trees"]["columns"]["tree_id"][row] for row in area["trees"]] == trees.tree_id[inside].tolist()


def test_histogram_agrees_with_numpy_and_keeps_outliers():
    values = np.append(np.random.default_rng(0).gamma(4, 3, 5000), [900, np.nan])
    chart = charts.histogram(values)
    assert chart.counts == np.histogram(values[:-1], [*chart.edges[:-1], np.inf])[0].tolist()
    assert chart.edges[-1] < 100 and chart.open_ended and chart.largest == 900


@pytest.mark.parametrize("frame", [UTM, FEET])
def test_rows_gaps_and_rejected_detections_lie_in_their_place(tmp_path, monkeypatch, frame):
    folder = tmp_path / "50% ?#"
    folder.mkdir()
    offsets = np.random.default_rng(0).uniform(0, 100, (40, 2))
    points = offsets + PLOT[:2]
    _, words, data = report(with_features(run_of(folder, trees_in([PLOT], 50), frame=frame), points))
    for layer in ("rows", "gaps", "rejected"):
        np.testing.assert_allclose(np.vstack(data["features"][layer]["shapes"]), offsets, atol=0.006)
    assert data["features"]["rejected"]["values"][0] == {"reason": "roof", "tree_probability": 0.1, "height_m": None}
    for expected in ("Street trees 40 Rows 1 Gaps 40", "in no row 9", "0 to 0.5: 37", "Rejected detections 40"):
        assert expected in words
    monkeypatch.setattr(map_data, "MAX_FEATURES", 30)
    west = PLOT._replace(right=PLOT.left + 40)
    gaps = map_data.read_features(folder / "trees.gpkg", frame, [west, west])["gaps"]
    assert sorted(values["row_id"] for values in gaps.values) == np.flatnonzero(west.holds(*points.T)).tolist()
    assert gaps.total == 40 and len(map_data.read_features(folder / "trees.gpkg", frame, [PLOT])["gaps"].shapes) == 30


def test_inflated_scores_say_so_wherever_they_stand(tmp_path):
    run = scored(run_of(tmp_path, trees_in([PLOT], 5)))
    assert "too high" not in report(run)[1].lower()
    words = report(replace(run, warnings=[f"{INFLATED}: the same ground."]))[1]
    assert "Accuracy (F1) 0.66 Too high" in words and f"{INFLATED}: the same ground. Precision 0.61" in words


def test_methods_cite_what_ran_and_nothing_else(tmp_path):
    assert all(detector.method for detector in DETECTORS.values())
    run = replace(run_of(tmp_path, Trees.empty()), height_kind="lidar")
    paragraph, papers = methods.methods(run)
    assert "LiDAR" in paragraph and "watershed" in paragraph and "train" not in paragraph
    assert [paper.split(" (")[0] for paper in papers] == ["Popescu and Wynne"]
    words = report(replace(run, detector="treetop", steps=frozenset({"train", "filter"})))[1]
    assert "trained on labels made" in words and "Xiao, Qin" in words and "TIMBER" in words and "Aval" not in words


def test_training_curves_can_be_read_off_their_axes():
    history = [{"step": 0, "score": -0.31}, {"step": 50, "loss": 2.1, "score": -0.12}]
    loss, score = (line for *_, line in training_curves([{"method": "fusion", "history": {"labels": history}}]))
    for line, expected in ((loss, [(50, 2.1)]), (score, [(0, -0.31), (50, -0.12)])):
        axes = [np.array(ticks, float).T for ticks in (line.x_ticks, line.y_ticks)]
        read = [[np.interp(share, *axis) for share, axis in zip(point, axes)] for point in line.points]
        np.testing.assert_allclose(read, expected)


def test_times_leave_out_what_earlier_runs_did_otherwise(tmp_path):
    logs = {"height/a": 100, "height/b": 20, "detect/maxima/a": 3, "detect/dome/a": 50, "rows": 7, "evaluate": 1}
    for name, seconds in logs.items():
        path = tmp_path / "logs" / f"{name}.log"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"Done: {seconds} s of work, 1 s of CPU, {seconds} MB\n")
    times = stage_times(tmp_path / "logs", "maxima", ["evaluate"])
    words = report(replace(run_of(tmp_path, Trees.empty()), times=times))[1]
    assert "Terrain and height 2.0 min 2 100 MB Finding trees 3.0 s 1 3 MB Scoring 1.0 s" in words


def run_with_markup(folder):
    one = np.ones(1)
    tree = Trees.discs(one * 300_050, one * 100_050, one * 8, one * 21.5, one).with_columns(species=np.array([MARKUP]))
    run = scored(with_pictures(run_of(folder, tree), ("red", "green", "blue")))
    run = with_features(run, np.array([[300_020, 100_050], [300_020, 100_080]]), reason=MARKUP)
    run = replace(run, models=[{"method": "fusion", "history": {MARKUP: [{"step": 1, "loss": 1}]}}])
    return replace(run, warnings=[MARKUP], facts={MARKUP: MARKUP}, settings={"data": MARKUP})


def test_users_text_stays_text_and_nothing_is_fetched(tmp_path):
    page, words, data = report(run_with_markup(tmp_path))
    assert "<img src=x" not in page and MARKUP in words and data["trees"]["columns"]["species"] == [MARKUP]
    assert set(re.findall(r'<\w+ [^<>]*(?:src|href)="([^"]*)"', page.split("<script")[0])) == {"data:,", "#warnings"}


USER = """<script>
const box = control("map").getBoundingClientRect();
const middle = {clientX: box.x + box.width / 2, clientY: box.y + box.height / 2, bubbles: true};
document.querySelector("#map canvas").dispatchEvent(new MouseEvent("click", middle));
const pictures = () => [...document.querySelectorAll("#map img")].map((image) => image.src.slice(5, 14));
const seen = {popup: document.querySelector(".leaflet-popup").textContent, before: pictures()};
control("backdrop").selectedIndex = 1;
control("backdrop").dispatchEvent(new Event("change"));
control("matches").click();
control("rejected").click();
control("rows").click();
map.closePopup();
const spot = map.latLngToContainerPoint([50, 20]);
const onSpot = {clientX: box.x + spot.x, clientY: box.y + spot.y, bubbles: true};
document.querySelector("#map canvas").dispatchEvent(new MouseEvent("click", onSpot));
seen.rejected = [...document.querySelectorAll(".leaflet-popup")].at(-1).textContent;
document.body.textContent = JSON.stringify({...seen, after: pictures(), legend: control("legend").textContent});
</script>"""


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
def test_in_a_browser_a_click_shows_a_tree_and_layers_toggle(tmp_path):
    fixes = dict.fromkeys(("drawn", "removed", "replaced", "added", "left_out", "idle", "plots", "checked_m2"), 1)
    run = replace(run_with_markup(tmp_path), corrections=fixes)
    (tmp_path / "used.html").write_text(report(run)[0] + USER, encoding="utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    flags += " --disable-component-update --enable-logging=stderr --dump-dom"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " --no-sandbox"
    command = [CHROMIUM, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "used.html").as_uri()]
    browser = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    assert [line for line in browser.stderr.splitlines() if ":CONSOLE" in line] == []
    seen = json.loads(html.unescape(re.search(r"<body>(.*)</body>", browser.stdout, re.DOTALL)[1]))
    assert "Height (m)21.5" in seen["popup"] and MARKUP in seen["popup"]
    assert (seen["before"], seen["after"]) == (["image/jpe"], ["image/png"])
    assert "Miss" in seen["legend"] and "Canopy height" in seen["legend"]
    assert "Gap in a row" in seen["legend"] and "Row of trees" not in seen["legend"]
    assert seen["rejected"].startswith(f"Rejected detectionReason{MARKUP}")
