"""The layers of a tile: as GeoTIFFs between steps, and as what a detector sees."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from crownflow.files import PathLike
from crownflow.geometry.grid import Bounds, Grid, regrid
from crownflow.geometry.tiling import Tile
from crownflow.layers.mosaic import PUBLISHED, overview_factors
from crownflow.survey.frame import Frame
from crownflow.survey.source import IMAGES, Source, touching

UNKNOWN = 255  # nodata of the 8-bit layers


def tile_path(folder: PathLike, tile: Tile, layer: str) -> Path:
    return Path(folder, f"{tile.name}.{layer}.tif")


def write_layers(folder: PathLike, tile: Tile, layers: Mapping[str, np.ndarray], frame: Frame, pixel: float) -> None:
    import rasterio  # detectors import this module, and so does planning, which reads no pixel

    grid = Grid.covering(tile.padded, pixel)
    place = {"width": grid.width, "height": grid.height, "crs": frame.crs, "transform": frame.transform_of(grid)}
    packing = {"driver": "GTiff", "count": 1, "tiled": True, "compress": "deflate", "zlevel": 1}
    for name, values in layers.items():
        kind = {"nodata": np.nan, "predictor": 2} if values.dtype == np.float32 else {"nodata": UNKNOWN}
        # Through memory, because GDAL only logs a full disk when it closes a file.
        with rasterio.MemoryFile() as memory:
            with memory.open(dtype=values.dtype, **place, **packing, **kind) as raster:
                raster.write(values, 1)
                if name in PUBLISHED and (factors := overview_factors(grid)):
                    raster.build_overviews(factors)
            tile_path(folder, tile, name).write_bytes(memory.getbuffer())


@dataclass
class Layers:
    """Named (row, col) arrays on one grid, and the survey's files for what is read at another pixel size."""

    grid: Grid
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    files: dict[str, Path] = field(default_factory=dict)
    sources: list[Source] = field(default_factory=list)
    frame: Frame = field(default_factory=lambda: Frame(""))
    core: Bounds | None = None  # trees outside it will be dropped, so a detector may skip them

    @classmethod
    def of_tile(
        cls, tile: Tile, folders: Iterable[PathLike], sources: list[Source], frame: Frame, pixel: float
    ) -> "Layers":
        paths = [path for folder in folders for path in Path(folder).glob(f"{tile.name}.*.tif")]
        files = {path.name.split(".")[1]: path for path in paths}
        return cls(Grid.covering(tile.padded, pixel), {}, files, sources, frame, tile.core)

    def __contains__(self, name: str) -> bool:
        return name in self.arrays or name in self.files

    def __getitem__(self, name: str) -> np.ndarray:
        """A layer that this tile lacks is all NaN."""
        if name not in self:
            return np.full(self.grid.shape, np.nan, np.float32)
        if name not in self.arrays:
            import rasterio

            with rasterio.open(self.files[name]) as raster:
                self.arrays[name] = raster.read(1)
        return self.arrays[name]

    @property
    def coarse_pixel(self) -> float:
        """Of the height rasters, where they are coarser than the grid; else 0."""
        pixel = max((source.pixel for source in touching(self.sources, self.grid.bounds, "chm", "dsm")), default=0)
        return round(pixel, 2) if pixel > 1.2 * self.grid.pixel else 0.0

    def at(self, name: str, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self[name][self.grid.row_col(x, y)]

    def on(self, name: str, grid: Grid) -> np.ndarray:
        """A layer resampled to another grid."""
        from crownflow.survey.rasters.reading import resample

        around = Grid.covering(grid.bounds, self.grid.pixel).pad(2)
        values = regrid(self[name], self.grid, around, np.nan if self[name].dtype == np.float32 else 0)
        frame, finer = Frame("EPSG:3857"), around.pixel < 0.75 * grid.pixel  # any CRS, as long as it is the same
        return resample(values[None].astype(np.float32), around.transform, frame.crs, grid, frame, finer=finer)[0]

    def images(self, bounds: Bounds) -> list[Source]:
        """Orthophotos, or else cubes whose colours are known."""
        for kind in IMAGES:
            if found := [source for source in touching(self.sources, bounds, kind) if source.bands]:
                return found
        return []

    def colours(self, grid: Grid) -> np.ndarray:
        """(4, row, col) red, green, blue and near infrared from 0 to 1, NaN where missing."""
        from crownflow.survey.rasters.reading import read_colours

        return read_colours(self.images(grid.bounds), grid, self.frame)

    def around(self, window: Bounds, margin: float) -> "Layers":
        """The part near `window`, with that as its core."""
        grid = self.grid.overlap(Grid.covering(window.buffer(margin), self.grid.pixel)) or self.grid
        arrays = {name: self[name][self.grid.slices(grid)].copy() for name in {*self.files, *self.arrays}}
        return Layers(grid, arrays, {}, self.sources, self.frame, window)
