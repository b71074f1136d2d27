"""Scoring one file against another, and writing metrics.json and the layer of matches."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import shapely
from pyogrio.errors import DataSourceError

from crownflow.config.settings import Evaluation
from crownflow.errors import ConfigError
from crownflow.evaluation.scoring import FORMAT_VERSION, evaluate
from crownflow.evaluation.tables import ID_COLUMNS, TreeMap, column
from crownflow.files import PathLike, atomic, write_json
from crownflow.survey.annotations import (
    all_polygons,
    assumed_crs,
    crs_of,
    frame_of,
    is_list,
    place,
    place_annotations,
    read_layer,
    read_layers,
)
from crownflow.survey.crs import crs_name
from crownflow.survey.frame import Frame
from crownflow.survey.hints import NO_HINTS, Hints
from crownflow.survey.vectors import layer_names, pick_layer


def evaluate_files(
    found: PathLike,
    reference: PathLike,
    *,
    settings: Evaluation,
    match_distance: float,
    seed: int,
    metrics_path: Path | None = None,
    matches_path: Path | None = None,
    hints: Hints = NO_HINTS,
) -> dict[str, Any]:
    """Score any vector file of points or crowns, and return the metrics."""
    _check_outputs([Path(found), Path(reference)], metrics_path, matches_path)
    read = read_layers(reference, hints)
    trees, plots = read.trees, read.plots
    by_crowns = settings.match != "distance" and all_polygons(trees.geometry.to_numpy())
    table, crowns, warnings = _read_found(found, prefer_crowns=by_crowns or settings.match == "crown")
    truth = place_annotations(reference, read, _common_frame(trees if plots is None else plots, table), hints)
    frame, crs = truth.frame, crs_of(table)
    if crs is None:
        crs = assumed_crs(table, None) or crs_of(trees) or frame.crs
        warnings.append(f"{found} states no CRS, so it is taken to be in {crs_name(crs)}.")
    outlines = None if crowns is None else place(crowns, frame, found, crs).geometry.to_numpy()
    ours = TreeMap.from_table(place(table, frame, found, crs), outlines)
    truth = replace(truth, warnings=(*truth.warnings, *warnings))
    try:
        result = evaluate(ours, truth, settings=settings, match_distance=match_distance, seed=seed)
    except ConfigError as error:
        raise ConfigError(f"{found} against {reference}: {error}") from error
    target = matches_path
    try:
        if matches_path:
            _write_matches(matches_path, result.outcomes, frame, crs)
        if target := metrics_path:
            write_json(target, result.metrics)
    except (OSError, DataSourceError) as error:
        raise ConfigError(f"{target}: cannot write it ({error}). Choose another place.") from error
    return result.metrics


def _check_outputs(inputs: list[Path], metrics_path: Path | None, matches_path: Path | None) -> None:
    taken = [path.resolve() for path in inputs]
    for path in filter(None, (metrics_path, matches_path)):
        if Path(path).resolve() in taken:
            raise ConfigError(f"{path}: writing it would replace another file of this evaluation. Choose a new name.")
        taken.append(Path(path).resolve())
    if matches_path and Path(matches_path).suffix.lower() != ".gpkg":
        raise ConfigError(f"{matches_path}: the matches are a GeoPackage. End the name in .gpkg.")


def _common_frame(reference: gpd.GeoDataFrame, found: gpd.GeoDataFrame) -> Frame | None:
    """The reference's own CRS if it is fit for measuring, since its boxes are upright there."""
    own = frame_of(reference)
    return own if own and own.crs == crs_of(reference) else frame_of(found) or own


def _read_found(path: PathLike, *, prefer_crowns: bool) -> tuple[gpd.GeoDataFrame, gpd.GeoDataFrame | None, list[str]]:
    """The trees, their crowns if a second layer holds them, and warnings."""
    if is_list(path):
        read = read_layers(path, allow_empty=True)
        return read.trees, None, [] if read.plots is not None else read.notes
    layer = pick_layer(path, "trees", "crowns")
    trees = read_layer(path, layer)
    second = next((name for name in layer_names(path) if name.lower() == "crowns" and name != layer), None)
    if second is None or not all_polygons((crowns := read_layer(path, second)).geometry.to_numpy()):
        return trees, None, []
    if (order := _crown_order(trees, crowns)) is not None:
        return trees, crowns.iloc[order], []
    used, table = (second, crowns) if prefer_crowns else (layer, trees)
    return table, None, [f"{path}: the layers `{layer}` and `{second}` hold different trees; only `{used}` is scored."]


def _crown_order(trees: gpd.GeoDataFrame, crowns: gpd.GeoDataFrame) -> np.ndarray | None:
    """The row of each tree's crown: by id, or else by position in the layer."""
    if len(trees) != len(crowns):
        return None
    ours, theirs = column(trees, ID_COLUMNS), column(crowns, ID_COLUMNS)
    if ours is None or theirs is None or not (ours.is_unique and theirs.is_unique):
        return np.arange(len(trees))
    order = pd.Index(theirs).get_indexer(ours)
    return order if (order >= 0).all() else None


def _write_matches(path: Path, outcomes: pd.DataFrame, frame: Frame, crs: str) -> None:
    points = frame.geometries_out(shapely.points(outcomes[["x", "y"]].to_numpy()))
    columns = outcomes.drop(columns=["x", "y", "found_row", "reference_row"])
    layer = gpd.GeoDataFrame(columns, geometry=points, crs=frame.crs).to_crs(crs)
    with atomic(path) as draft:
        pyogrio.write_dataframe(
            layer,
            draft,
            layer="matches",
            driver="GPKG",
            geometry_type="Point",
            dataset_options={"VERSION": "1.2"},  # older QGIS warns about newer ones
            layer_metadata={"format_version": str(FORMAT_VERSION)},
        )
