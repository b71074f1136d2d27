"""The public Python interface. Everything else in the package may change between releases."""

import subprocess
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
from pyproj.exceptions import CRSError

from crownflow.config.loading import load_config
from crownflow.detectors.registry import CLASSICAL
from crownflow.errors import ConfigError, CrownflowError, SurveyError, as_lines, warn
from crownflow.evaluation.run import evaluate_files
from crownflow.files import PathLike, write_json
from crownflow.geometry.grid import Bounds, Grid
from crownflow.inventory.columns import ATTRIBUTES, GEOMETRIES, batch_of
from crownflow.layers.height import height_layers
from crownflow.layers.masks import mask_layers
from crownflow.layers.point_grids import reduce_lidar
from crownflow.layers.store import Layers
from crownflow.runtime.interpreter import PYTHON
from crownflow.runtime.warning_records import WarningRecords
from crownflow.survey.catalogue import open_survey
from crownflow.survey.crs import horizontal_unit, split_crs
from crownflow.survey.frame import Frame
from crownflow.survey.rasters.reading import resample
from crownflow.survey.source import Source

MAX_CELLS = 64_000_000  # 16 km² at 0.5 m


@dataclass(frozen=True)
class HeightModel:
    """Heights on one grid, as `height_model` returns them.

    Each array is (row, col) float32 in metres, with north up and NaN where there is no data.

    Attributes:
        dtm: The elevation of the terrain.
        dsm: The elevation of the highest surface.
        nhm: The height of everything above the ground, roofs included.
        chm: The height of the high vegetation alone, and 0 elsewhere.
        transform: From (col, row) to (x, y), in the unit of `crs`.
        crs: The coordinate system, as a code such as "EPSG:25833" or as WKT.
    """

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
    """Terrain, surface and canopy heights from point clouds, in memory.

    Args:
        lidar: A LAS, LAZ or COPC file, a folder or a glob, or several of them.
        **settings: Keys of the config, such as `crs="EPSG:25833"` or `height={"pixel": 1}`. Lengths are metres.

    Returns:
        Heights in metres, whatever unit the files use, on cells of 0.5 m by default.

    Raises:
        CrownflowError: A setting is wrong, a file is missing or damaged, its CRS is unknown, or the grid would
            exceed 64 million cells (16 km² at 0.5 m).
    """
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
    """The trees in a canopy height model, in memory. No roof filter is applied.

    Args:
        chm: (row, col) heights above the ground in metres. NaN, masked and negative cells count as ground.
        transform: From (col, row) to (x, y), in the unit of `crs`.
        crs: A projected coordinate system, in any form that pyproj reads.
        detector: "maxima", "tophat", "silva", "dome" or "region-growing".
        **settings: Keys of that detector's section of the config, such as `min_height=4`. Lengths are metres.

    Returns:
        One row a tree in `crs`, with the inventory's columns. The point is the geometry, and `crown` the polygon.

    Raises:
        CrownflowError: The detector needs more than heights, a setting is wrong, the array is not two-dimensional,
            the CRS is not projected, or the array covers more than 16 km².
    """
    able = [name for name, method in CLASSICAL.items() if method.needs == ("height",)]
    if (detector := str(detector).lower()) not in able:
        raise ConfigError(
            f"detector={detector!r} cannot work on an array. Use one of {', '.join(able)}, or find_trees."
        )
    method = CLASSICAL[detector]
    config = load_config({method.key: settings})
    try:
        name = split_crs(CRS.from_user_input(crs).to_wkt())[0]
    except CRSError:
        raise ConfigError(f"crs: {crs!r} is not a known CRS. Give a code such as EPSG:25833.") from None
    if not name or not (unit := horizontal_unit(name)) or np.ndim(chm) != 2:
        raise SurveyError("detect_trees needs a (row, col) array in a projected CRS. Reproject it, or use find_trees.")
    frame, pixel = Frame(name, unit), abs(transform.determinant) ** 0.5 * unit
    corners = [transform @ (col, row) for col in (0, chm.shape[1]) for row in (0, chm.shape[0])]
    grid = _grid_in_memory(Bounds.around((x, y, x, y) for x, y in corners).scale(unit), config.height.pixel)
    heights = np.nan_to_num(np.ma.filled(chm.astype(np.float32), 0)).clip(0)[None]
    on_grid = resample(heights, transform, name, grid, frame, finer=pixel < 0.75 * grid.pixel)[0]
    source = Source("", "chm", "", name, grid.bounds, pixel=pixel)
    layers = Layers(grid, {"chm": on_grid, "nhm": on_grid}, sources=[source], frame=frame)
    trees = method.detect(layers, config.section_of(detector))
    table = batch_of(trees, pa.schema(ATTRIBUTES | GEOMETRIES), unit, detector).to_pandas()
    for column in GEOMETRIES:
        table[column] = gpd.GeoSeries(shapely.from_wkb(table[column]), crs=name)
    return gpd.GeoDataFrame(table)


def find_trees(survey: PathLike, results: PathLike, *, cores: int | None = None, **settings: Any) -> gpd.GeoDataFrame:
    """Runs the whole workflow, as `crownflow run` does. What is up to date in `results` is not redone.

    What the jobs warn of is raised as a UserWarning too.

    Args:
        survey: The survey's folder, which is only read.
        results: The folder for all outputs, outside the survey.
        cores: How many to use; all by default.
        **settings: Keys of the config, such as `detector="dome"` or `masks={"min_height": 3}`. Lengths are metres.

    Returns:
        The rows of trees.parquet, in the survey's CRS. The point is the geometry, and `crown` the polygon.

    Raises:
        CrownflowError: A setting, a file or a model is unusable, another run is writing to `results`, or a job
            failed. The same call then goes on from where this one stopped.
    """
    config = load_config(settings | {"data": survey, "results": results})
    with tempfile.TemporaryDirectory() as folder:
        write_json(path := Path(folder, "settings.json"), config.model_dump())
        command = [*PYTHON, "-m", "crownflow.cli", "run", "--configfile", path, "--cores", str(cores or "all")]
        done = subprocess.run(command, stderr=subprocess.PIPE, text=True)  # type: ignore[arg-type]
    if done.returncode:
        raise CrownflowError(done.stderr.split("Error: ", 1)[-1].strip())
    for line in as_lines(WarningRecords(config.results).of([Path(config.results, "report.html")])):
        warn(line)
    return gpd.read_parquet(Path(config.results, "trees.parquet"))


def score(
    found: gpd.GeoDataFrame | PathLike,
    reference: gpd.GeoDataFrame | PathLike,
    *,
    match_distance: float = 6.0,
    **settings: Any,
) -> dict[str, Any]:
    """Scores found trees against a reference.

    Args:
        found: Points or crowns, as a table with a CRS or as a vector file.
        reference: The true points or crowns. Only a file can bring a `plots` layer; without one, the reference
            covers the hull of its trees.
        match_distance: Metres within which a reference point counts as found.
        **settings: Keys of the config's `evaluation` section, such as `min_iou=0.5`.

    Returns:
        The content of metrics.json: `precision`, `recall` and `f1` from 0 to 1, then the detail and `warnings`.

    Raises:
        CrownflowError: A setting is wrong, a file cannot be read, or the two cannot be placed on one map.
    """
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
