"""The public Python interface. Everything else in the package may change between releases."""

import subprocess
import sys
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pyarrow as pa
import shapely
from affine import Affine
from pyproj import CRS

from crownflow.config.loading import load_config
from crownflow.detectors.registry import DETECTORS
from crownflow.errors import ConfigError, CrownflowError, SurveyError
from crownflow.evaluation.run import evaluate_files
from crownflow.files import PathLike, write_json
from crownflow.inventory.columns import ATTRIBUTES, GEOMETRIES, batch_of
from crownflow.layers.height import height_layers
from crownflow.layers.masks import mask_layers
from crownflow.layers.point_grids import reduce_lidar
from crownflow.layers.store import Layers
from crownflow.survey.catalogue import open_survey
from crownflow.survey.crs import horizontal_unit, split_crs
from crownflow.survey.frame import Frame
from crownflow.survey.grid import Bounds, Grid
from crownflow.survey.rasters import resample
from crownflow.survey.source import Source

MAX_CELLS = 64_000_000  # 16 km² at 0.5 m


@dataclass(frozen=True)
class HeightModel:
    """(row, col) arrays in metres, NaN without data, and where they lie."""

    dtm: np.ndarray
    dsm: np.ndarray
    nhm: np.ndarray
    chm: np.ndarray
    transform: Affine
    crs: str


def _grid_in_memory(bounds: Bounds, pixel: float) -> Grid:
    grid = Grid.covering(bounds, pixel)
    if grid.width * grid.height > MAX_CELLS:
        raise SurveyError(f"{bounds.area / 1e6:,.0f} km² is too much to hold in memory. Use find_trees, which tiles.")
    return grid


def height_model(lidar: PathLike | Iterable[PathLike], **settings: Any) -> HeightModel:
    """From LAS, LAZ or COPC files, a folder or a glob. `settings` are those of the config."""
    paths = list(lidar) if isinstance(lidar, Iterable) and not isinstance(lidar, str) else [lidar]
    config = load_config(settings | {"inputs": {"lidar": paths}})
    survey = open_survey(config)
    grid = _grid_in_memory(Bounds.around(survey.footprints), config.height.pixel)
    with tempfile.TemporaryDirectory() as folder:
        points = Path(folder, "points.zip")
        reduce_lidar(survey.sources, survey.frame, grid.pixel, points)
        layers = height_layers(grid.bounds, survey.sources, survey.frame, config.height, point_grids=[points])
    chm = mask_layers(Layers(grid, layers), {}, config.masks)["chm"]
    return HeightModel(
        layers["dtm"], layers["dsm"], layers["nhm"], chm, survey.frame.transform_of(grid), survey.frame.crs
    )


def detect_trees(
    chm: np.ndarray, transform: Affine, crs: Any, *, detector: str = "maxima", **settings: Any
) -> gpd.GeoDataFrame:
    """Trees in an array of canopy heights in metres. `settings` are those of the detector's config section."""
    able = [name for name, method in DETECTORS.items() if not method.learns and "height" in method.needs]
    if detector not in able:
        raise ConfigError(
            f"detector={detector!r} cannot work on an array. Use one of {', '.join(able)}, or find_trees."
        )
    method = DETECTORS[detector]
    config = load_config({method.key: settings})
    name = split_crs(CRS.from_user_input(crs).to_wkt())[0]
    if not name or not (unit := horizontal_unit(name)) or np.ndim(chm) != 2:
        raise SurveyError("detect_trees needs a (row, col) array in a projected CRS. Reproject it, or use find_trees.")
    frame, pixel = Frame(name, unit), abs(transform.determinant) ** 0.5 * unit
    corners = [transform @ (col, row) for col in (0, chm.shape[1]) for row in (0, chm.shape[0])]
    grid = _grid_in_memory(Bounds.around((x, y, x, y) for x, y in corners).scale(unit), config.height.pixel)
    heights = np.nan_to_num(np.ma.filled(chm.astype(np.float32), 0)).clip(0)[None]
    on_grid = resample(heights, transform, name, grid, frame, finer=pixel < 0.75 * grid.pixel)[0]
    source = Source("", "chm", "", name, grid.bounds, pixel=pixel)
    layers = Layers(grid, {"chm": on_grid, "nhm": on_grid}, sources=[source], frame=frame)
    trees = method.module().detect(layers, getattr(config, method.key))
    table = batch_of(trees, pa.schema(ATTRIBUTES | GEOMETRIES), unit, detector).to_pandas()
    return gpd.GeoDataFrame(
        table.assign(**{key: gpd.GeoSeries(shapely.from_wkb(table[key]), crs=name) for key in GEOMETRIES})
    )


def find_trees(survey: PathLike, results: PathLike, *, cores: int | None = None, **settings: Any) -> gpd.GeoDataFrame:
    """Run the workflow, as `crownflow run` does, and return its trees. `settings` are those of the config."""
    config = load_config(settings | {"data": survey, "results": results})
    with tempfile.TemporaryDirectory() as folder:
        write_json(path := Path(folder, "settings.json"), config.model_dump())
        command = [sys.executable, "-m", "crownflow.cli", "run", "--configfile", path, "--cores", str(cores or "all")]
        done = subprocess.run(command, stderr=subprocess.PIPE, text=True)  # type: ignore[arg-type]
    if done.returncode:
        raise CrownflowError(done.stderr.split("Error: ", 1)[-1].strip())
    return gpd.read_parquet(Path(config.results, "trees.parquet"))


def score(
    found: gpd.GeoDataFrame | PathLike,
    reference: gpd.GeoDataFrame | PathLike,
    *,
    match_distance: float = 6.0,
    **settings: Any,
) -> dict[str, Any]:
    """The content of metrics.json. `settings` are those of the config's `evaluation` section."""
    config = load_config({"evaluation": settings, "match_distance": match_distance})
    with tempfile.TemporaryDirectory() as folder:

        def as_file(table: gpd.GeoDataFrame | PathLike, name: str) -> PathLike:
            if not isinstance(table, gpd.GeoDataFrame):
                return table
            path, values = Path(folder, f"{name}.gpkg"), table.select_dtypes(exclude="geometry")
            shapes = {"trees": table.geometry} | ({"crowns": table["crown"]} if "crown" in table else {})
            for layer, geometry in shapes.items():
                gpd.GeoDataFrame(values, geometry=geometry.values).to_file(path, layer=layer)
            return path

        files = as_file(found, "found"), as_file(reference, "reference")
        return evaluate_files(
            *files, settings=config.evaluation, match_distance=config.match_distance, seed=config.seed
        )
