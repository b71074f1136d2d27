import numpy as np
import pytest
import rasterio

from crownflow.geometry.grid import Bounds, Grid
from crownflow.geometry.tiling import tiles_by_cell
from crownflow.layers.store import tile_path, write_layers, write_mosaics
from crownflow.survey.frame import Frame

FOOTPRINTS = [Bounds(500_030, 4_100_010, 500_170, 4_100_120), Bounds(500_400, 4_100_300, 500_420, 4_100_330)]
TILES = [tile for cell in tiles_by_cell(FOOTPRINTS, 100).values() for tile in cell]


def field(x, y):
    return (x - 500_000) + 3 * (y - 4_100_000)


def write_tile(path, tile, frame, pixel, dtype, value):
    grid = Grid.covering(tile.padded, pixel)
    x, y = grid.xy(*np.indices(grid.shape))
    values = np.where(tile.core.buffer(pixel).holds(x, y), value(x, y), 77)  # a halo that must not show
    path.parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(path, "w", "GTiff", grid.width, grid.height, 1, frame.crs, frame.transform_of(grid), dtype) as f:
        f.write(values.astype(dtype), 1)
    return path, tile


@pytest.mark.parametrize("frame", [Frame("EPSG:32611"), Frame("EPSG:2263", 1200 / 3937)])
@pytest.mark.parametrize("pixel", [0.5, 0.3])
def test_cores_lie_in_their_place_after_the_folder_moves(tmp_path, frame, pixel):
    folder = tmp_path / "R&D <1>"
    pieces = [write_tile(folder / "chm" / f"{t.name}.tif", t, frame, pixel, "float32", field) for t in TILES]
    write_mosaics({"chm": pieces, "ndvi": []}, frame, pixel, folder)
    moved = folder.rename(tmp_path / "moved")
    assert [path.name for path in moved.glob("*.vrt")] == ["chm.vrt"]
    with rasterio.open(moved / "chm.vrt") as mosaic:
        values = mosaic.read(1)
        rows, cols = np.indices(values.shape) + 0.5
        x, y = (coordinate * frame.unit for coordinate in mosaic.transform @ (cols, rows))
        assert mosaic.crs == frame.crs
    inside = FOOTPRINTS[0].holds(x, y) | FOOTPRINTS[1].holds(x, y)
    near = FOOTPRINTS[0].buffer(pixel).holds(x, y) | FOOTPRINTS[1].buffer(pixel).holds(x, y)
    np.testing.assert_allclose(values[inside], field(x, y)[inside], atol=1e-3)
    assert np.isnan(values[~near]).all()


def test_coarse_reads_of_the_mosaic_come_from_the_tiles_overviews(tmp_path):
    frame, whole = Frame("EPSG:32611"), Bounds(500_000, 4_100_000, 500_800, 4_100_400)
    tiles = [tile for cell in tiles_by_cell([whole], 400).values() for tile in cell]
    for tile in tiles:
        grid = Grid.covering(tile.padded, 0.5)
        values = field(*grid.xy(*np.indices(grid.shape))).astype(np.float32)
        write_layers(tmp_path, tile, {"chm": values, "split": values}, frame, 0.5)
        with rasterio.open(tile_path(tmp_path, tile, "split")) as unpublished:
            assert not unpublished.overviews(1)
        with rasterio.open(tile_path(tmp_path, tile, "chm"), "r+") as raster:
            raster.write(np.zeros_like(values), 1)  # now only the overviews hold the field
    write_mosaics({"chm": [(tile_path(tmp_path, tile, "chm"), tile) for tile in tiles]}, frame, 0.5, tmp_path)
    coarse = Grid.covering(whole, 4)
    with rasterio.open(tmp_path / "chm.vrt") as mosaic:
        assert mosaic.overviews(1) == [8] and not mosaic.read(1).any()
        expected = field(*coarse.xy(*np.indices(coarse.shape)))
        np.testing.assert_allclose(mosaic.read(1, out_shape=coarse.shape), expected, atol=4 * 4)  # a coarse pixel


def test_masks_are_bytes_with_their_own_nodata(tmp_path):
    frame = Frame("EPSG:32611")
    pieces = [write_tile(tmp_path / f"{t.name}.tif", t, frame, 1, "uint8", lambda x, y: x > 500_100) for t in TILES]
    write_mosaics({"vegetation": pieces}, frame, 1, tmp_path)
    with rasterio.open(tmp_path / "vegetation.vrt") as mosaic:
        assert (mosaic.dtypes, mosaic.nodata) == (("uint8",), 255)
        assert set(np.unique(mosaic.read(1))) == {0, 1, 255}
