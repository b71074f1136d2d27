"""No file makes GDAL contact a server or read another file. The server is a mock on the loopback address."""

import json
import sqlite3
import threading
import zipfile
from contextlib import closing, suppress
from http.server import BaseHTTPRequestHandler, HTTPServer

import geopandas as gpd
import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
from affine import Affine

from crownflow.config.loading import load_config
from crownflow.errors import SurveyError
from crownflow.geometry.grid import Grid
from crownflow.survey.catalogue import open_survey
from crownflow.survey.frame import Frame
from crownflow.survey.limits import NO_NETWORK
from crownflow.survey.rasters.reading import read_heights
from crownflow.survey.vectors.annotations import read_annotations
from crownflow.survey.vectors.formats import offline

CRS = "EPSG:32633"
TREES = gpd.GeoDataFrame({"url": ["link"], "type": ["url"]}, geometry=[shapely.Point(400_005, 5_800_005)], crs=CRS)
POINT = {"type": "Point", "coordinates": [13.5, 52.3]}


@pytest.fixture
def mock(monkeypatch):
    """Has `url`, and the `requests` that it got."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.requests.append(self.path)
            self.send_error(404)

        do_HEAD = do_POST = do_GET

        def log_message(self, *_):
            pass

    # Exempt from every proxy, so that the checks of the files are tested, and not the second line of defence.
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.url = [], f"http://127.0.0.1:{server.server_port}/data"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def linked(url):
    crs = {"type": "link", "properties": {"href": url, "type": "proj4"}}
    return json.dumps({"type": "FeatureCollection", "crs": crs, "features": [{"type": "Feature", "geometry": POINT}]})


def ogr_vrt(source):
    layer = f'<OGRVRTLayer name="trees"><SrcDataSource>{source}</SrcDataSource></OGRVRTLayer>'
    return f"<OGRVRTDataSource>{layer}</OGRVRTDataSource>"


VECTORS = {
    "linked crs": linked,
    "in capitals": lambda url: linked(url).replace('"crs"', '"CRS"').replace('"link"', '"LINK"'),
    "escaped": lambda url: linked(url).replace('"link"', '"\\u006cink"'),
    "not quite json": lambda url: linked(url).replace('"link"', "/* */ 'link'"),
    "crs of a geometry": lambda url: json.dumps(POINT | {"crs": json.loads(linked(url))["crs"]}),
    "vrt": ogr_vrt,
    "vrt after a namespace": lambda url: f"<!-- http://www.opengis.net/gml -->{ogr_vrt(url)}",
    "wfs": lambda url: f"<OGRWFSDataSource><URL>{url}</URL></OGRWFSDataSource>",
    "pipeline": lambda url: json.dumps(
        {"type": "gdal_streamed_alg", "command_line": f"gdal vector pipeline read {url}"}
    ),
}


@pytest.mark.parametrize("name", ["a.geojson", "a.gml", "a.gpkg", "a.shp", "a.zip"])
@pytest.mark.parametrize("form", VECTORS)
def test_a_vector_file_contacts_nobody(mock, tmp_path, form, name):
    path, text = tmp_path / name, VECTORS[form](mock.url)
    if name == "a.zip":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("a.geojson", text)
    else:
        path.write_text(text)
    with pytest.raises(SurveyError, match=name):
        read_annotations(path)
    assert mock.requests == []


@pytest.mark.filterwarnings("ignore")
def test_gdal_alone_would_contact_the_mock_unless_it_is_offline(mock, tmp_path, monkeypatch):
    (path := tmp_path / "a.geojson").write_text(linked(mock.url))
    pyogrio.read_info(path)
    assert mock.requests
    mock.requests.clear()
    monkeypatch.setenv("no_proxy", "")
    monkeypatch.delenv("NO_PROXY", raising=False)
    with offline():
        pyogrio.read_info(path)
    with rasterio.Env(**NO_NETWORK), suppress(rasterio.RasterioIOError):
        rasterio.open(f"/vsicurl/{mock.url}")
    assert mock.requests == []
    assert pyogrio.get_gdal_config_option("GDAL_HTTP_PROXY") is None


def test_a_vector_file_reads_no_other_file(tmp_path):
    TREES.to_file(private := tmp_path / "private.gpkg", layer="trees")
    (tmp_path / "a.geojson").write_text(ogr_vrt(private))
    TREES.to_file(tmp_path / "a.sqlite", driver="SQLite")
    with closing(sqlite3.connect(tmp_path / "a.sqlite")) as database, database:
        database.execute("PRAGMA writable_schema = ON")
        sql = f"CREATE VIRTUAL TABLE trees USING VirtualOGR('{private}')"
        database.execute("INSERT INTO sqlite_master VALUES ('table', 'trees', 'trees', 0, ?)", [sql])
    for name in ("a.geojson", "a.sqlite"):
        with pytest.raises(SurveyError, match=f"{name}.*may not reach outside itself"):
            read_annotations(tmp_path / name)


def test_the_schema_of_a_gml_file_includes_nothing_remote(mock, tmp_path):
    TREES.to_file(path := tmp_path / "a.gml")
    schema = path.with_suffix(".xsd")
    schema.write_text(
        schema.read_text().replace("<xs:import", f'<xs:include schemaLocation="{mock.url}"/><xs:import', 1)
    )
    with pytest.raises(SurveyError, match="includes a schema"):
        read_annotations(path)
    assert mock.requests == []


@pytest.mark.parametrize("name", ["a.geojson", "a.geojsonl", "a.fgb", "a.gml", "a.kml", "a.sqlite", "a.gpkg"])
def test_sound_files_that_speak_of_links_are_read(tmp_path, name):
    twice = TREES.iloc[[0, 0]].reset_index(drop=True)
    twice.to_file(tmp_path / name, driver={"a.kml": "LIBKML", "a.sqlite": "SQLite"}.get(name))
    trees = read_annotations(tmp_path / name).trees
    assert trees["url"].tolist() == ["link"] * 2 and trees.geometry[0].distance(TREES.geometry[0]) < 0.05


def write_heights(path, driver="GTiff", **tags):
    path.parent.mkdir(exist_ok=True)
    with rasterio.open(path, "w", driver, 20, 20, 1, CRS, Affine(1, 0, 4e5, 0, -1, 58e5), "float32") as raster:
        raster.write(np.full((1, 20, 20), 7, np.float32))
        raster.update_tags(ns="OVERVIEWS", **tags)
    return path


def write_vrt(path, source, srs=CRS):
    """At half the size of its source, so that GDAL looks for overviews."""
    path.parent.mkdir(exist_ok=True)
    path.write_text(
        f'<VRTDataset rasterXSize="10" rasterYSize="10"><SRS>{srs}</SRS><GeoTransform>4e5,2,0,58e5,0,-2</GeoTransform>'
        f'<VRTRasterBand dataType="Float32" band="1"><SimpleSource><SourceFilename>{source}</SourceFilename>'
        '<SrcRect xOff="0" yOff="0" xSize="20" ySize="20"/><DstRect xOff="0" yOff="0" xSize="10" ySize="10"/>'
        "</SimpleSource></VRTRasterBand></VRTDataset>"
    )


def heights_of(folder):
    survey = open_survey(load_config({"data": folder}), folder.parent / "headers.json")
    return read_heights(survey.sources, Grid.covering(survey.sources[0].bounds, 1), survey.frame)


@pytest.mark.parametrize("behind_vrt", [False, True])
@pytest.mark.parametrize("side", [".msk", ".MsK", ".ovr", ".msk.ovr", ".aux.xml"])
def test_a_side_file_contacts_nobody(mock, tmp_path, side, behind_vrt):
    (survey := tmp_path / "survey").mkdir()
    raster = write_heights(tmp_path / "store/a.tif" if behind_vrt else survey / "chm/a.tif")
    if behind_vrt:
        write_vrt(survey / "chm/a.vrt", raster)
    assert (heights_of(survey) == 7).all()  # and its header is now cached
    service = f"<GDAL_WMTS><GetCapabilitiesUrl>{mock.url}</GetCapabilitiesUrl></GDAL_WMTS>"
    pointer = (
        f'<PAMDataset><Metadata domain="OVERVIEWS"><MDI key="OVERVIEW_FILE">{mock.url}</MDI></Metadata></PAMDataset>'
    )
    raster.with_name(raster.name + side).write_text(pointer if side == ".aux.xml" else service)
    with pytest.raises(SurveyError, match=r"a\.tif.*Remove"):
        heights_of(survey)
    assert mock.requests == []


@pytest.mark.parametrize("form", ["overview tag", "service with a header", "linked crs"])
def test_a_vrt_leads_to_no_server(mock, tmp_path, form):
    (survey := tmp_path / "survey").mkdir()
    if form == "service with a header":
        with (source := write_heights(tmp_path / "a.bsq", "ENVI")).open("r+") as file:
            file.write(f"<GDAL_WMTS><GetCapabilitiesUrl>{mock.url}</GetCapabilitiesUrl></GDAL_WMTS>\0")
    else:
        source = write_heights(tmp_path / "a.tif", **({"OVERVIEW_FILE": mock.url} if form == "overview tag" else {}))
    write_vrt(survey / "chm/a.vrt", source, mock.url if form == "linked crs" else CRS)
    with pytest.raises(SurveyError, match=r"reach outside|from a link"):
        heights_of(survey)
    assert mock.requests == []


def test_real_masks_and_overviews_are_read(tmp_path):
    (survey := tmp_path / "survey").mkdir()
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False, TIFF_USE_OVR=True):
        with rasterio.open(write_heights(survey / "chm/a.tif"), "r+") as raster:
            raster.write_mask(np.indices((20, 20))[0] >= 5)
            raster.build_overviews([2])
    assert {"a.tif.msk", "a.tif.ovr"} <= {path.name for path in (survey / "chm").iterdir()}
    assert (heights_of(survey) == 7).mean() == 0.75


def named_crs(url):
    return linked(url).replace('"link"', '"name"').replace('"href"', '"name"')


def gml(url):
    point = f'<gml:Point srsName="{url}"><gml:coordinates>13.5,52.3</gml:coordinates></gml:Point>'
    schema = f"{url}?SERVICE=WFS&amp;REQUEST=DescribeFeatureType&amp;TYPENAME=trees"
    return (
        '<wfs:FeatureCollection xmlns:wfs="http://www.opengis.net/wfs" xmlns:gml="http://www.opengis.net/gml" '
        f'xmlns:xlink="x" xmlns:xsi="y" xsi:schemaLocation="z {schema}"><gml:featureMember><trees>'
        f'<at>{point}</at><see xlink:href="{url}"/></trees></gml:featureMember></wfs:FeatureCollection>'
    )


def kml(url):
    tree = f"<Placemark><styleUrl>{url}#a</styleUrl><Point><coordinates>13.5,52.3</coordinates></Point></Placemark>"
    link = f"<NetworkLink><Link><href>{url}</href></Link></NetworkLink>"
    return f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{link}{tree}</Document></kml>'


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("name", "form"), [("a.geojson", named_crs), ("a.gml", gml), ("a.kml", kml)])
def test_links_that_a_format_allows_are_not_followed(mock, tmp_path, name, form):
    (tmp_path / name).write_text(form(mock.url))
    assert len(read_annotations(tmp_path / name, Frame(CRS)).trees) == 1
    assert mock.requests == []


@pytest.mark.filterwarnings("ignore")
def test_a_link_in_place_of_a_rasters_crs_is_not_followed(mock, tmp_path):
    (survey := tmp_path / "survey").mkdir()
    write_heights(survey / "chm/a.tif")
    (survey / "chm/a.tif.aux.xml").write_text(f"<PAMDataset><SRS>{mock.url}</SRS></PAMDataset>")
    with pytest.raises(SurveyError, match="states no CRS"):
        heights_of(survey)
    assert mock.requests == []
