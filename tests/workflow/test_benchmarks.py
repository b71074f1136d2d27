"""The benchmark workflow, on small archives in the publishers' layouts and with a mock on loopback in their place."""

import hashlib
import importlib
import shutil
import subprocess
import sys
import threading
from http.server import HTTPServer, SimpleHTTPRequestHandler

import geopandas as gpd
import numpy as np
import pytest
import shapely
import yaml
from affine import Affine
from PIL import Image
from running import ROOT

from crownflow.demo.writing import write_image
from crownflow.errors import SurveyError

WEST, NORTH = 400_000, 5_000_000
EDGES = "<xmin>1</xmin><ymin>2</ymin><xmax>5</xmax><ymax>8</ymax>"
VOC = f"<annotation><filename>a.tif</filename><object><bndbox>{EDGES}</bndbox></object></annotation>"


@pytest.fixture
def module(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module


@pytest.fixture
def published(tmp_path):
    """Two plots of 10 m, side by side, in all three layouts."""
    folder = tmp_path / "published"
    texts = {"annotations/SITE_0.xml": VOC, "annotations/SITE_1.xml": VOC, "csv/SITE_1.csv": "x,y\n2,7\n"}
    texts |= {"Field/train_data.csv": "indvdID,taxonID\nb,PIPA2\n", "split.txt": "SITE_1\nSITE_0\n"}
    texts |= {"LiDAR/SITE_0.laz": "first", "LiDAR/SITE_1.laz": "second"}
    for name, text in texts.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    for number in range(2):
        transform = Affine(1, 0, WEST + 10 * number, 0, -1, NORTH)
        for images in ("RGB", "images"):
            write_image(folder / images / f"SITE_{number}.tif", np.ones((4, 10, 10), np.uint8), transform)
    (folder / "ITC").mkdir()
    boxes = [shapely.box(WEST + x, NORTH - 4, WEST + x + 3, NORTH) for x in (7, 10, 50)]
    gpd.GeoDataFrame({"indvdID": list("abc")}, geometry=boxes, crs=32633).to_file(folder / "ITC" / "train_SITE.shp")
    return folder


@pytest.fixture
def publisher(published, tmp_path, monkeypatch):
    """The address and checksum of the zipped files, and the requests that were made."""
    served, requests = tmp_path / "served", []
    shutil.make_archive(served / "set", "zip", tmp_path, published.name)

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *_):
            requests.append(self.path)

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), lambda *given: Handler(*given, directory=served)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        checksum = f"md5:{hashlib.md5((served / 'set.zip').read_bytes()).hexdigest()}"
        yield {"url": f"http://127.0.0.1:{server.server_port}/set.zip", "checksum": checksum}, requests
        server.shutdown()


def entry(publisher, **more):
    plots = ["SITE_0", "SITE_1"]
    return {"publisher": publisher, "archives": ["set.zip"], "layers": ["imagery"], "trees": 2, "plots": plots} | more


def laid_out(module, published, dataset):
    code = module("lay_out")
    code.lay_out(code.Dataset(**dataset), [published], folder := published.parent / "survey")
    return (gpd.read_file(folder / "reference.gpkg", layer=layer) for layer in ("plots", "trees"))


def local_bounds(table):
    return (table.bounds - [WEST, NORTH] * 2).to_numpy().tolist()


def test_the_workflow_downloads_only_when_asked_and_keeps_what_is_there(publisher, tmp_path):
    archive, requests = publisher
    surveys = {"new": entry("neon", layers=["imagery", "lidar"]), "mine": entry("neon")}
    (tmp_path / "sets.yaml").write_text(yaml.safe_dump({"archives": {"set.zip": archive}, "surveys": surveys}))
    (tmp_path / "data" / "mine").mkdir(parents=True)
    command = [sys.executable, "-m", "snakemake", "surveys", "-s", ROOT / "benchmarks" / "Snakefile", "--cores", "1"]
    command += ["--forceall", "--config", "datasets=sets.yaml", "data=data"]
    refused = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert refused.returncode and "download=true" in refused.stderr and requests == []
    done = subprocess.run([*command, "download=true"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    assert requests == ["/set.zip"] and not any((tmp_path / "data" / "mine").iterdir())
    assert (tmp_path / "data" / "new" / "lidar" / "SITE_1.laz").read_text() == "second"
    trees = gpd.read_file(tmp_path / "data" / "new" / "reference.gpkg", layer="trees")
    assert local_bounds(trees) == [[1, -8, 5, -2], [11, -8, 15, -2]] and trees.crs == "EPSG:32633"


@pytest.mark.parametrize(("key", "wrong"), [("checksum", lambda _: "md5:" + "0" * 32), ("url", lambda url: url + "x")])
def test_a_failed_download_leaves_nothing(module, publisher, tmp_path, key, wrong):
    archive, _ = publisher
    with pytest.raises(SurveyError, match="the download failed"):
        module("archives").download(path=tmp_path / "got" / "set.zip", **archive | {key: wrong(archive[key])})
    assert list((tmp_path / "got").iterdir()) == []


def test_idtrees_crowns_get_their_plot_and_species(module, published):
    _, trees = laid_out(module, published, entry("idtrees"))
    assert trees[["plot", "species"]].fillna("").to_numpy().tolist() == [["SITE_0", ""], ["SITE_1", "PIPA2"]]


def test_venturas_points_lie_in_the_middle_of_their_pixel(module, published, capsys):
    plots, trees = laid_out(module, published, entry("ventura", plots_file="split.txt"))
    assert plots["plot"].tolist() == ["SITE_1", "SITE_0"] and local_bounds(plots)[0] == [10, -10, 20, 0]
    assert local_bounds(trees) == [[12.5, -7.5, 12.5, -7.5]]
    assert "has 1 reference trees" in capsys.readouterr().err


def test_images_without_a_position_are_set_apart(module, published):
    for image in (published / "RGB").iterdir():
        Image.new("RGB", (10, 10)).save(image)
    plots, trees = laid_out(module, published, entry("neon", made_up_crs="EPSG:32612"))
    assert plots.area.tolist() == pytest.approx([1, 1]) and plots.geometry[0].distance(plots.geometry[1]) > 500
    assert trees.within(plots).all() and trees.crs == "EPSG:32612"


def test_a_missing_plot_or_a_cut_off_archive_leaves_no_survey(module, published, tmp_path):
    with pytest.raises(SurveyError, match=r"RGB/SITE_9\.tif, and found 0"):
        laid_out(module, published, entry("neon", plots=["SITE_0", "SITE_9"]))
    (tmp_path / "cut.zip").write_bytes(b"PK")
    with pytest.raises(SurveyError, match="no whole zip"):
        laid_out(module, tmp_path / "cut.zip", entry("neon"))
    assert not (tmp_path / "survey").exists()


def test_a_table_replaces_only_its_own_place(module, tmp_path):
    other = "<!-- table: b -->\nkept\n<!-- end -->\n"
    (tmp_path / "page.md").write_text(f"Text\n<!-- table: a -->\nold\n<!-- end -->\n{other}")
    assert module("pages").write_tables({"a": "| new |\n", "c": "| none |\n"}, tmp_path) == {"a"}
    assert (tmp_path / "page.md").read_text() == f"Text\n<!-- table: a -->\n\n| new |\n\n<!-- end -->\n{other}"
