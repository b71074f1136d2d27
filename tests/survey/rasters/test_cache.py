import rasterio.env

from crownflow.survey.rasters.header import open_raster


def test_gdal_keeps_enough_decoded_blocks_for_a_window(small_demo):
    """Without them, each band of a JPEG 2000 block is decoded anew."""
    with open_raster(next(small_demo.glob("imagery/*.tif"))):
        assert rasterio.env.get_gdal_config("GDAL_CACHEMAX") > 100e6  # GDAL's own count of bytes
