"""Rasters as they arrive give the clean survey's pixels and trees, or a clear message."""

import os
import socket
from types import SimpleNamespace

import numpy as np
import pyproj
import pytest
import rasterio
import rasterio.shutil
from affine import Affine
from rasterio.enums import ColorInterp, Resampling
from rasterio.warp import calculate_default_transform, reproject
from scipy.spatial import KDTree

from crownflow.config.loading import load_config
from crownflow.detectors import maxima
from crownflow.errors import SurveyError
from crownflow.geometry.grid import Bounds, Grid
from crownflow.layers.height import height_layers
from crownflow.layers.masks import mask_layers
from crownflow.layers.store import Layers
from crownflow.survey.catalogue import open_survey
from crownflow.survey.rasters.reading import read_colours, read_heights

CONFIG = load_config({})
US_FOOT = 1200 / 3937
RGB = {"photometric": "RGB"}
RGBN = {"photometric": "RGB", "alpha": "UNSPECIFIED"}
pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


@pytest.fixture(scope="module")
def clean(small_demo, demo_layers):
    with rasterio.open(small_demo / "imagery/demo.tif") as raster:
        image, transform, crs = raster.read().clip(1, 254), raster.transform, raster.crs.to_string()
    grid = Grid.covering(demo_layers.grid.bounds, transform.a)
    rows, cols = np.indices(grid.shape) / grid.width
    cell_rows, cell_cols = np.indices(demo_layers.grid.shape) / demo_layers.grid.width
    return SimpleNamespace(
        image=image,
        colours=image / np.float32(255),
        grid=grid,
        place=(transform, crs),
        collar=cols + 0.4 * rows < 0.55,
        cells=demo_layers.grid,
        cell_place=(demo_layers.grid.transform, crs),
        cell_collar=cell_cols + 0.4 * cell_rows < 0.55,
        chm=np.nan_to_num(demo_layers["chm"]).round(2),
        dsm=demo_layers["dsm"],
        crs=crs,
    )


def write(path, values, place, driver="GTiff", mask=None, set=None, **options):
    values = values[None] if values.ndim == 2 else values
    path.parent.mkdir(parents=True, exist_ok=True)
    count, height, width = values.shape
    with rasterio.open(path, "w", driver, width, height, count, place[1], place[0], values.dtype, **options) as raster:
        for name, value in (set or {}).items():
            setattr(raster, name, value)
        raster.write(values)
        if mask is not None:
            raster.write_mask(mask)
    return path


def write_vrt(path, clean, *sources):
    """A mosaic of (name, first column, columns) strips of the image."""
    height, width = clean.grid.shape
    bands = "".join(
        f'<VRTRasterBand dataType="Byte" band="{band}">'
        + "".join(
            f'<SimpleSource><SourceFilename relativeToVRT="1">{name}</SourceFilename><SourceBand>{band}</SourceBand>'
            f'<SrcRect xOff="0" yOff="0" xSize="{size}" ySize="{height}"/>'
            f'<DstRect xOff="{col}" yOff="0" xSize="{size}" ySize="{height}"/></SimpleSource>'
            for name, col, size in sources
        )
        + "</VRTRasterBand>"
        for band in (1, 2, 3, 4)
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(
        f'<VRTDataset rasterXSize="{width}" rasterYSize="{height}"><SRS>{clean.crs}</SRS>'
        f"<GeoTransform>{','.join(map(str, clean.place[0].to_gdal()))}</GeoTransform>{bands}</VRTDataset>"
    )
    return path


def shifted(place, col, row=0):
    return place[0] @ Affine.translation(col, row), place[1]


def survey_of(folder, **settings):
    return open_survey(load_config({"data": folder, **settings}))


def colours_of(folder, grid, **settings):
    survey = survey_of(folder, **settings)
    return read_colours(survey.of("imagery"), grid, survey.frame)


def layers_of(folder):
    survey = survey_of(folder)
    grid = Grid.covering(Bounds.around(survey.footprints), 0.5)
    heights = height_layers(grid.bounds, survey.sources, survey.frame, CONFIG.height)
    layers = Layers(grid, heights, sources=survey.sources, frame=survey.frame)
    thresholds = {"ndvi": 0.12, "greenness": 0.03, "shadow": 0.3}
    layers.arrays |= mask_layers(layers, thresholds, CONFIG.masks, ready_chm=survey.height_kind == "chm")
    return layers


def tops_of(folder, crs):
    """(tree, 3) x and y in `crs`, and height."""
    layers = layers_of(folder)
    trees, frame = maxima.detect(layers, CONFIG.maxima), layers.frame
    x, y = pyproj.Transformer.from_crs(frame.crs, crs, always_xy=True).transform(
        trees.x / frame.unit, trees.y / frame.unit
    )
    return np.column_stack([x, y, trees.height])


@pytest.fixture(scope="module")
def clean_tops(clean, tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    write(folder / "chm/a.tif", clean.chm, clean.cell_place)
    tops = tops_of(folder, clean.crs)
    assert len(tops) > 20
    return tops


def assert_same_tops(found, wanted, share=1.0, distance=0.01, height=0.02):
    gaps, nearest = KDTree(found[:, :2]).query(wanted[:, :2])
    same = (gaps <= distance) & (abs(found[nearest, 2] - wanted[:, 2]) <= height)
    assert same.sum() >= share * max(len(found), len(wanted))


@pytest.mark.parametrize(
    ("dtype", "white", "options"),
    [
        ("uint8", 255, {"interleave": "band", "compress": "LZW"}),
        ("uint16", 255, {}),
        ("uint16", 2047, {}),
        ("int16", 4095, {}),
        ("uint16", 65535, {"tiled": True}),
        ("float32", 1, {}),
        ("float64", 255, {}),
    ],
)
def test_any_bit_depth_gives_the_same_colours(clean, tmp_path, dtype, white, options):
    values = clean.colours * white
    write(tmp_path / "imagery/a.tif", (values if white == 1 else values.round()).astype(dtype), clean.place, **options)
    np.testing.assert_allclose(colours_of(tmp_path, clean.grid), clean.colours, atol=1e-3)
    assert dtype == "uint8" or any(f"from 0 to {white}." in note for note in survey_of(tmp_path).notes)


def test_a_stated_bit_depth_outranks_a_dark_scene(clean, tmp_path):
    write(tmp_path / "imagery/a.tif", clean.image.astype(np.uint16) * 4, clean.place, nbits=12)
    np.testing.assert_allclose(colours_of(tmp_path, clean.grid, brighten=False), clean.image / 4095 * 4, atol=1e-6)


def test_tiles_share_a_scale_unless_they_cannot(clean, tmp_path):
    for name, white in {"bright": 2047, "dark": 600}.items():
        write(tmp_path / f"imagery/{name}.tif", (clean.colours * white).astype(np.uint16), clean.place)
    for name, white in {"unit": 1, "byte": 255}.items():
        write(tmp_path / f"imagery/{name}.tif", clean.colours * white, clean.place)
    assert [source.white for source in survey_of(tmp_path).sources] == [2047, 255, 2047, 1]


@pytest.mark.parametrize("flag", ["YES", "UNSPECIFIED"])
@pytest.mark.parametrize("feathered", [False, True])
def test_real_alpha_hides_pixels_and_is_no_infrared(clean, tmp_path, flag, feathered):
    alpha = np.where(clean.collar, 0, 255)
    if feathered:
        alpha = np.minimum(alpha, np.cumsum(~clean.collar, axis=1) * 6)
    write(
        tmp_path / "imagery/a.tif", np.vstack([clean.image[:3], [alpha]]).astype("u1"), clean.place, alpha=flag, **RGB
    )
    colours = colours_of(tmp_path, clean.grid)
    np.testing.assert_allclose(colours[:3], np.where(clean.collar, np.nan, clean.colours[:3]), atol=1e-6)
    assert np.isnan(colours[3]).all()


def test_infrared_flagged_as_alpha_is_infrared(clean, tmp_path):
    image = clean.image.copy()
    image[3, :30, :30] = 0  # water
    write(tmp_path / "imagery/a.tif", image, clean.place, alpha="YES", **RGB)
    np.testing.assert_allclose(colours_of(tmp_path, clean.grid), image / 255, atol=1e-6)
    assert "near infrared" in survey_of(tmp_path).notes[0]


@pytest.mark.parametrize(
    ("names", "bands"),
    [
        (("Blue", "Green", "Red", "Red edge", "NIR"), None),
        (("475 nm", "560 nm", "668 nm", "717 nm", "842 nm"), None),
        (("blue", "green", "red", "shortwave infrared", "near_infrared"), None),
        ((None,) * 5, "blue,green,red,skip,nir"),
    ],
)
def test_five_bands(clean, tmp_path, names, bands):
    values = np.stack([*clean.image[[2, 1, 0]], clean.image[3] // 2, clean.image[3]])
    write(tmp_path / "imagery/a.tif", values, clean.place, set={"descriptions": names}, photometric="MINISBLACK")
    np.testing.assert_allclose(colours_of(tmp_path, clean.grid, bands=bands), clean.colours, atol=1e-6)


def test_infrared_may_follow_alpha(clean, tmp_path):
    values = np.stack([*clean.image[:3], np.full_like(clean.image[0], 255), clean.image[3]])
    roles = [ColorInterp[name] for name in ("red", "green", "blue", "alpha", "undefined")]
    write(tmp_path / "imagery/a.tif", values, clean.place, set={"colorinterp": roles}, **RGB)
    np.testing.assert_allclose(colours_of(tmp_path, clean.grid), clean.colours, atol=1e-6)


@pytest.mark.parametrize(
    ("order", "names", "message"),
    [
        ([2, 1, 0, 3, 3], (None,) * 5, "Set `bands`"),
        ([3, 0, 1], ("nir", None, None), "Set `bands`"),
        ([0, 1], (None, None), "Set `bands`"),
    ],
)
def test_unknown_bands_are_refused(clean, tmp_path, order, names, message):
    write(
        tmp_path / "imagery/a.tif",
        clean.image[order],
        clean.place,
        set={"descriptions": names},
        photometric="MINISBLACK",
    )
    with pytest.raises(SurveyError, match=rf"a\.tif.*{message}"):
        survey_of(tmp_path)


def infrared_warnings(folder, **settings):
    return [note for note in survey_of(folder, **settings).notes if "looks like colour infrared" in note]


@pytest.mark.parametrize(("order", "warned"), [([3, 0, 1], True), ([3, 0, 1, 2], True), ([0, 1, 2], False)])
def test_infrared_tagged_as_rgb_is_noticed(clean, tmp_path, order, warned):
    write(tmp_path / "imagery/a.tif", clean.image[order], clean.place, **RGB)
    assert bool(infrared_warnings(tmp_path)) == warned
    assert not infrared_warnings(tmp_path, bands="nir,red,green")


@pytest.mark.parametrize("site", ["teak", "osbs", "mlbs", "sjer", "lidarhd", "lidarhd/cir", "berlin-cir"])
def test_only_real_infrared_looks_infrared(real_data, site):
    folder = real_data / site if "/" in site else real_data / site / "imagery"
    assert bool(infrared_warnings(None, inputs={"imagery": str(folder)}, crs="EPSG:25833")) == ("cir" in site)


@pytest.mark.parametrize(
    ("dtype", "white", "fill", "nodata"),
    [
        *[("uint8", 255, fill, nodata) for fill in (0, 255) for nodata in (fill, None)],
        *[("float32", 1, fill, nodata) for fill in (-9999, np.nan, 3.4e38) for nodata in (fill, None)],
        ("uint16", 2047, 65535, 65535),
        ("uint16", 2047, 65535, None),
        ("float32", 1, 1, None),
    ],
)
def test_collars_are_no_data(clean, tmp_path, dtype, white, fill, nodata):
    values = np.where(clean.collar, fill, clean.colours * white + 0.5 * (white > 1)).astype(dtype)
    write(tmp_path / "imagery/a.tif", values, clean.place, nodata=nodata, **RGBN)
    np.testing.assert_allclose(
        colours_of(tmp_path, clean.grid), np.where(clean.collar, np.nan, clean.colours), atol=1e-3
    )


def test_a_mask_band_is_no_data(clean, tmp_path):
    write(tmp_path / "imagery/a.tif", clean.image, clean.place, mask=~clean.collar, **RGBN)
    np.testing.assert_array_equal(np.isnan(colours_of(tmp_path, clean.grid)).all(axis=0), clean.collar)


@pytest.mark.parametrize("nodata", [0, 255])
def test_saturated_pixels_are_data(clean, tmp_path, nodata):
    image = clean.image.copy()
    image[0, 50:90, 50:90] = image[:, 120:123, 120:123] = nodata
    write(tmp_path / "imagery/a.tif", image, clean.place, nodata=nodata, **RGBN)
    np.testing.assert_allclose(colours_of(tmp_path, clean.grid), image / 255, atol=1e-6)


def test_a_white_roof_is_no_collar(clean, tmp_path):
    image = clean.image.copy()
    image[:, 50:120, 50:120] = 255
    write(tmp_path / "imagery/a.tif", image, clean.place, **RGBN)
    assert not np.isnan(colours_of(tmp_path, clean.grid)).any()


@pytest.mark.parametrize("fill", [0, 255])
def test_a_collar_smeared_by_jpeg_is_no_data(clean, tmp_path, fill):
    values = np.where(clean.collar, np.uint8(fill), clean.image[:3])
    write(tmp_path / "imagery/a.tif", values, clean.place, compress="JPEG", photometric="YCBCR", tiled=True)
    colours = colours_of(tmp_path, clean.grid)[:3]
    assert np.isnan(colours[0][clean.collar]).mean() > 0.999
    assert np.isnan(colours[0][~clean.collar]).mean() < 0.015
    assert np.nanmean(abs(colours - clean.colours[:3])) < 0.03


@pytest.mark.parametrize("repeat", [1, 6])
def test_jpeg_2000(clean, tmp_path, repeat):
    image = np.tile(clean.image[:, :64], (1, 1, repeat))
    write(tmp_path / "imagery/a.jp2", image, clean.place, "JP2OpenJPEG", reversible="YES", quality=100, resolutions=4)
    np.testing.assert_allclose(colours_of(tmp_path, clean.grid)[:, :64], clean.colours[:, :64], atol=1e-6)


def write_with_world_file(path, world, clean, driver):
    write(path, clean.image[:3], (None, None), driver)
    a, b, c, d, e, f = (clean.place[0] @ Affine.translation(0.5, 0.5))[:6]
    path.with_suffix(world).write_text("\r\n".join(map(repr, (a, d, b, e, c, f))))


@pytest.mark.parametrize(
    ("name", "world", "driver"), [("a.tif", ".tfw", "GTiff"), ("A.JPG", ".JGW", "JPEG"), ("a.png", ".wld", "PNG")]
)
def test_world_files(clean, tmp_path, name, world, driver):
    path = tmp_path / "imagery" / name
    write_with_world_file(path, world, clean, driver)
    with pytest.raises(SurveyError, match="Set `crs`"):
        survey_of(tmp_path)
    path.with_suffix(".prj").write_text(pyproj.CRS(clean.crs).to_wkt("WKT1_ESRI"))
    assert abs(colours_of(tmp_path, clean.grid)[:3] - clean.colours[:3]).mean() < (0.03 if driver == "JPEG" else 1e-6)
    path.with_suffix(world).unlink()
    with pytest.raises(SurveyError, match="world file"):
        survey_of(tmp_path)


@pytest.mark.parametrize(("name", "driver"), [("a.tif", "GTiff"), ("a.jpg", "JPEG"), ("a.jp2", "JP2OpenJPEG")])
def test_a_file_that_is_cut_off_is_refused(clean, tmp_path, name, driver):
    path = write(tmp_path / "imagery" / name, clean.image[:3], clean.place, driver)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(SurveyError, match=f"{name}.*cut off"):
        survey_of(tmp_path)


def test_a_corrected_world_file_is_noticed(clean, tmp_path):
    path, cache = tmp_path / "survey/imagery/a.tif", tmp_path / "headers.json"
    write_with_world_file(path, ".tfw", clean, "GTiff")
    config = load_config({"data": tmp_path / "survey", "crs": clean.crs})
    before = open_survey(config, cache).sources[0]
    with rasterio.open(path) as raster:
        raster.stats()  # as QGIS does
    assert path.with_suffix(".tif.aux.xml").exists()
    assert open_survey(config, cache).sources[0] == before
    *lines, north = path.with_suffix(".tfw").read_text().split()
    path.with_suffix(".tfw").write_text("\n".join([*lines, str(float(north) + 10)]))
    after = open_survey(config, cache).sources[0]
    assert after.stamp != before.stamp
    assert after.bounds.top == pytest.approx(before.bounds.top + 10)


def test_a_vrt_stands_for_its_tiles(clean, tmp_path):
    write(tmp_path / "imagery/west.tif", clean.image[:, :, :150], clean.place, **RGBN)
    east = write(tmp_path / "imagery/more/east.tif", clean.image[:, :, 150:], shifted(clean.place, 150), **RGBN)
    write_vrt(
        tmp_path / "imagery/inner.vrt", clean, ("west.tif", 0, 150), ("more/east.tif", 150, clean.grid.width - 150)
    )
    outer = write_vrt(tmp_path / "imagery/outer.vrt", clean, ("inner.vrt", 0, clean.grid.width))
    (before,) = survey_of(tmp_path).sources
    assert before.path == str(outer)
    np.testing.assert_allclose(colours_of(tmp_path, clean.grid), clean.colours, atol=1e-6)
    os.utime(east, (1, 1))
    assert survey_of(tmp_path).sources[0].stamp != before.stamp
    east.unlink()
    with pytest.raises(SurveyError, match=r"inner\.vrt.*east\.tif, which is missing"):
        survey_of(tmp_path)


def test_a_vrt_of_itself_is_refused(clean, tmp_path):
    write_vrt(tmp_path / "imagery/a.vrt", clean, ("a.vrt", 0, 100))
    with pytest.raises(SurveyError, match=r"a\.vrt"):
        survey_of(tmp_path)


@pytest.mark.parametrize("form", ["{}", "/vsicurl/{}", "WMS:{}", "nested", "renamed", "service"])
def test_a_remote_source_is_refused_without_a_request(clean, tmp_path, monkeypatch, form):
    monkeypatch.setenv("GDAL_HTTP_TIMEOUT", "1")
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"http://127.0.0.1:{server.getsockname()[1]}/a.tif"
        write_vrt(tmp_path / "inner.vrt", clean, (url, 0, 100))
        (tmp_path / "service.xml").write_text(f"<GDAL_WMTS><GetCapabilitiesUrl>{url}</GetCapabilitiesUrl></GDAL_WMTS>")
        source = {"nested": "../inner.vrt", "renamed": url, "service": "../service.xml"}.get(form, form.format(url))
        write_vrt(tmp_path / "imagery" / ("a.tif" if form == "renamed" else "a.vrt"), clean, (source, 0, 100))
        with pytest.raises(SurveyError, match="not a raster" if form == "service" else "not a local file"):
            survey_of(tmp_path)
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


def test_overlapping_images_fill_each_others_collars(clean, tmp_path):
    strip = np.indices(clean.grid.shape)[0] < 1
    write(tmp_path / "imagery/a.tif", clean.image * ~clean.collar * ~strip, clean.place, **RGBN)
    write(tmp_path / "imagery/b.tif", clean.image, clean.place, **RGBN)
    np.testing.assert_allclose(colours_of(tmp_path, clean.grid), clean.colours, atol=1e-6)


def test_rgb_and_infrared_of_one_place_combine(clean, tmp_path):
    write(tmp_path / "imagery/cir.tif", clean.image[[3, 0, 1]], clean.place)
    write(tmp_path / "imagery/rgb.tif", clean.image[:3], clean.place)
    colours = colours_of(tmp_path, clean.grid, bands={"cir*": "nir,red,green"})
    np.testing.assert_allclose(colours, clean.colours, atol=1e-6)


def test_the_finest_image_wins(clean, tmp_path):
    write(tmp_path / "imagery/a.tif", clean.image[:, ::4, ::4], (clean.place[0] @ Affine.scale(4), clean.crs), **RGBN)
    write(tmp_path / "imagery/b.tif", clean.image[:, :, :150], clean.place, **RGBN)
    colours = colours_of(tmp_path, clean.grid)
    np.testing.assert_allclose(colours[:, :, :150], clean.colours[:, :, :150], atol=1e-6)
    assert abs(colours - clean.colours).mean() < 0.05


def test_files_that_meet_inside_a_pixel_leave_no_seam(clean, tmp_path):
    write(tmp_path / "imagery/a.tif", clean.image[:, :, :151], clean.place, **RGBN)
    write(tmp_path / "imagery/b.tif", clean.image[:, :, 151:], shifted(clean.place, 151), **RGBN)
    coarse = Grid.covering(clean.grid.bounds, 2 * clean.grid.pixel)
    colours = colours_of(tmp_path, coarse)
    means = clean.colours.reshape(4, coarse.height, 2, coarse.width, 2).mean(axis=(2, 4))
    np.testing.assert_allclose(np.delete(colours, 75, axis=2), np.delete(means, 75, axis=2), atol=1e-6)
    np.testing.assert_allclose(colours[:, :, 75], clean.colours[:, :, 150].reshape(4, -1, 2).mean(axis=2), atol=1e-6)


def warped(values, place, crs=None, turn=0):
    """On pixels half as wide, in another CRS or turned; NaN outside."""
    transform, own = place
    height, width = values.shape[-2:]
    if crs:
        bounds = rasterio.transform.array_bounds(height, width, transform)
        target, width, height = calculate_default_transform(own, crs, 2 * width, 2 * height, *bounds)
    else:
        middle = transform @ Affine.translation(width / 2, height / 2) @ Affine.rotation(turn) @ Affine.scale(0.5)
        width, height = 3 * width, 3 * height
        target = middle @ Affine.translation(-width / 2, -height / 2)
    out = np.full((*values.shape[:-2], height, width), np.nan, np.float32)
    places = {"src_transform": transform, "src_crs": own, "dst_transform": target, "dst_crs": crs or own}
    reproject(values, out, **places, dst_nodata=np.nan, resampling=Resampling.nearest)
    return out, (target, crs or own)


def ground_pixel(transform, crs):
    corners = transform @ (np.array([0, 100, 100, 0]), np.array([0, 0, 100, 100]))
    lon, lat = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform(*corners)
    return abs(pyproj.Geod(ellps="WGS84").polygon_area_perimeter(lon, lat)[0]) ** 0.5 / 100


MOVES = [{"crs": "EPSG:4326"}, {"crs": "EPSG:3857"}, {"crs": "EPSG:3035"}, {"turn": 30}, {"turn": 45}, {"turn": 90}]


@pytest.mark.parametrize("move", MOVES, ids=str)
def test_an_image_in_other_coordinates_lies_on_the_heights(clean, tmp_path, move):
    write(tmp_path / "chm/a.tif", clean.chm, clean.cell_place)
    values, place = warped(clean.colours, clean.place, **move)
    write(tmp_path / "imagery/a.tif", np.nan_to_num(values * 255).round().astype(np.uint8), place, **RGBN)
    colours = colours_of(tmp_path, clean.grid)
    assert not np.isnan(colours[:, 1:-1, 1:-1]).any()
    one_pixel_off = abs(np.diff(clean.colours)).mean()
    assert np.nanmean(abs(colours - clean.colours)) < one_pixel_off / 2
    assert survey_of(tmp_path).of("imagery")[0].pixel == pytest.approx(ground_pixel(*place), rel=0.002)


@pytest.mark.parametrize("move", MOVES, ids=str)
def test_heights_in_other_coordinates_give_the_same_trees(clean, clean_tops, tmp_path, move):
    write(tmp_path / "chm/a.tif", *warped(clean.chm, clean.cell_place, **move))
    assert_same_tops(tops_of(tmp_path, clean.crs), clean_tops, share=0.9, distance=1.2, height=1.0)


def test_south_up(clean, clean_tops, tmp_path):
    for name, values, (transform, crs) in [("chm", clean.chm, clean.cell_place), ("imagery", clean.image, clean.place)]:
        flip = Affine.translation(0, values.shape[-2]) @ Affine.scale(1, -1)
        write(tmp_path / name / "a.tif", values[..., ::-1, :], (transform @ flip, crs))
    assert_same_tops(tops_of(tmp_path, clean.crs), clean_tops)
    np.testing.assert_allclose(colours_of(tmp_path, clean.grid), clean.colours, atol=1e-4)


def in_feet(clean, unit):
    crs = pyproj.CRS(pyproj.CRS(clean.crs).to_proj4().replace("+units=m", f"+units={unit}"))
    return Affine.scale(1 / (US_FOOT if unit == "us-ft" else 0.3048)) @ clean.cell_place[0], crs.to_wkt()


@pytest.mark.filterwarnings("ignore:You will likely lose")
@pytest.mark.parametrize("form", ["us-ft", "ft", "feet across only", "feet up only", "compound"])
def test_feet(clean, clean_tops, tmp_path, form):
    values, place, stated = {
        "us-ft": (clean.chm / US_FOOT, in_feet(clean, "us-ft"), {}),
        "ft": (clean.chm / 0.3048, in_feet(clean, "ft"), {}),
        "feet across only": (clean.chm, in_feet(clean, "us-ft"), {"units": ["metre"]}),
        "feet up only": (clean.chm / 0.3048, clean.cell_place, {"units": ["ft"]}),
        "compound": (clean.chm / US_FOOT, (clean.cell_place[0], f"{clean.crs}+6360"), {}),
    }[form]
    write(tmp_path / "chm/a.tif", values, place, set=stated)
    assert_same_tops(tops_of(tmp_path, clean.crs), clean_tops)
    assert any("in feet" in note for note in survey_of(tmp_path).notes) == (form in ("us-ft", "ft"))


@pytest.mark.parametrize("stated", [{"scales": [0.01]}, {"units": ["cm"]}, {"scales": [0.01], "offsets": [-10]}])
def test_centimetres(clean, clean_tops, tmp_path, stated):
    values = np.rint(clean.chm * 100 + 1000 * ("offsets" in stated)).astype(np.uint16)
    write(tmp_path / "chm/a.tif", values, clean.cell_place, set=stated)
    assert_same_tops(tops_of(tmp_path, clean.crs), clean_tops)


def test_centimetres_without_a_scale_are_refused(clean, tmp_path):
    write(tmp_path / "chm/a.tif", (clean.chm * 100).astype(np.int16), clean.cell_place)
    with pytest.raises(SurveyError, match=r"a\.tif.*centimetres"):
        survey_of(tmp_path)


def test_terrain_below_the_sea_in_centimetres_is_kept(clean, tmp_path):
    write(tmp_path / "dsm/a.tif", np.full(clean.cells.shape, -1200, np.int16), clean.cell_place, set={"scales": [0.01]})
    survey = survey_of(tmp_path)
    np.testing.assert_allclose(read_heights(survey.sources, clean.cells, survey.frame), -12, atol=1e-4)


def test_ascii_grid(clean, clean_tops, tmp_path):
    values = np.where(clean.chm > 0, clean.chm, -9999)
    write(tmp_path / "chm/a.asc", values, clean.cell_place, "AAIGrid", nodata=-9999, decimal_precision=3)
    assert_same_tops(tops_of(tmp_path, clean.crs), clean_tops)


@pytest.mark.parametrize("fill", [0, -9999])
def test_overlapping_canopy_models_fill_each_others_collars(clean, clean_tops, tmp_path, fill):
    write(tmp_path / "chm/a.tif", np.where(clean.cell_collar, fill, clean.chm), clean.cell_place, nodata=fill or None)
    write(tmp_path / "chm/b.tif", clean.chm, clean.cell_place)
    assert_same_tops(tops_of(tmp_path, clean.crs), clean_tops)


@pytest.mark.parametrize("seed", range(24))
def test_any_window_of_any_raster_shows_the_same_plane(tmp_path, seed):
    """Heights that rise evenly over the map are known everywhere, whatever the pixels and the CRS of the files."""
    random = np.random.default_rng(seed)
    home, east, north = "EPSG:32633", 400_000, 5_800_000
    write(tmp_path / "dsm/a.tif", np.ones((4, 4), np.float32), (Affine(1, 0, east, 0, -1, north), home))
    crs = [home, home, home, "EPSG:32632", "EPSG:3857", "EPSG:4326"][seed % 6]
    to_home = pyproj.Transformer.from_crs(crs, home, always_xy=True)
    pixel, side = random.choice([0.1, 0.25, 0.5, 0.73, 2.0]), 120
    transform = Affine.translation(*to_home.transform(east, north, direction="INVERSE"))
    if seed % 6:
        transform @= Affine.rotation(random.uniform(0, 360) * (seed % 4 > 0)) @ Affine.scale(1, random.choice([-1, 1]))
    transform @= Affine.scale(pixel / (1e5 if crs == "EPSG:4326" else 1)) @ Affine.scale(1, -1)
    transform @= Affine.translation(-side / 2, -side / 2)
    slope = random.normal(size=2)
    slope /= np.hypot(*slope)

    def plane(x, y):
        return 500 + slope[0] * (x - east) + slope[1] * (y - north)

    values = plane(*to_home.transform(*(transform @ tuple(np.indices((side, side))[::-1] + 0.5)))).astype(np.float32)
    write(tmp_path / "dtm/a.tif", values, (transform, crs))
    survey = survey_of(tmp_path)
    grid = Grid.covering(survey.of("dtm")[0].bounds, random.choice([0.2, 0.5, 1.0]) * max(1, round(pixel))).pad(3)
    whole = read_heights(survey.of("dtm"), grid, survey.frame)

    x, y = grid.xy(*np.indices(grid.shape))
    col, row = ~transform @ to_home.transform(x, y, direction="INVERSE")
    depth, doubt = side / 2 - np.maximum(abs(col - side / 2), abs(row - side / 2)), 1 + 2 * grid.pixel / pixel
    assert abs(whole - plane(x, y))[depth > doubt].max() < 0.15 * grid.pixel + 0.01
    assert np.isnan(whole[depth < -doubt]).all()
    for _ in range(4):
        window = Grid(
            grid.col0 + random.integers(grid.width), grid.row0 + random.integers(grid.height), 23, 17, grid.pixel
        )
        window = grid.overlap(window)
        part = read_heights(survey.of("dtm"), window, survey.frame)
        np.testing.assert_allclose(part, whole[grid.slices(window)], atol=0.01)


def false_tops(found, reference):
    """Those that stand where the whole survey has nothing tall."""
    rows, cols = reference.grid.row_col(*found.T[:2])
    canopy = np.pad(np.nan_to_num(reference["nhm"]), 2)
    return [(row, col) for row, col in zip(rows, cols) if canopy[row : row + 5, col : col + 5].max() < 1.5]


@pytest.mark.parametrize(
    ("kind", "dtype", "fill"),
    [
        *[("chm", "float32", fill) for fill in (np.nan, -9999, 3.4e38)],
        ("chm", "uint8", 255),
        ("chm", "uint16", 65535),
        *[("dsm", "float32", fill) for fill in (np.nan, -9999, 0, 32767)],
    ],
)
def test_maxima_finds_no_false_trees_along_a_collar(clean, demo_layers, tmp_path, kind, dtype, fill):
    values = np.where(clean.cell_collar, fill, getattr(clean, kind)).astype(dtype)
    write(tmp_path / kind / "a.tif", values, shifted(clean.cell_place, 0.3, 0.3))  # so that it is interpolated
    tops = tops_of(tmp_path, clean.crs)
    assert len(tops) > 8
    assert not false_tops(tops, demo_layers)
    assert tops[:, 2].max() < np.nanmax(demo_layers["nhm"]) + 1


@pytest.mark.parametrize(
    ("fill", "packing", "with_height"), [(0, None, False), (255, "JPEG", False), (0, "JPEG", True)]
)
def test_fusion_finds_no_false_trees_along_a_collar(clean, demo_layers, tmp_path, fill, packing, with_height):
    from crownflow.detectors.fusion import DETECTOR
    from crownflow.learning.model import SHIPPED

    model, found = DETECTOR.load_model(SHIPPED, 0.14, (0, 0)), {}
    for name, hidden in {"whole": False, "cut": True}.items():
        image = np.where(clean.collar & hidden, np.uint8(fill), clean.image[:3])
        write(tmp_path / name / "imagery/a.tif", image, clean.place, compress=packing)
        if with_height:
            write(
                tmp_path / name / "chm/a.tif", np.where(clean.cell_collar & hidden, -9999, clean.chm), clean.cell_place
            )
        trees = DETECTOR.detect(layers_of(tmp_path / name), CONFIG.fusion, model)
        found[name] = np.column_stack([trees.x, trees.y])
    assert len(found["cut"]) > 5
    rows, cols = clean.cells.row_col(*found["cut"].T)
    metres_inside = (cols + 0.4 * rows - 0.55 * clean.cells.width) * clean.cells.pixel
    assert metres_inside.min() > -1
    new = KDTree(found["whole"]).query(found["cut"])[0] > 2
    assert not false_tops(found["cut"][new & (metres_inside < 5)], demo_layers)
