"""Labels as a GeoPackage that users can open, correct and hand back."""

from collections.abc import Sequence
from pathlib import Path

import geopandas as gpd
import numpy as np
import pyogrio

from crownflow.files import PathLike, atomic
from crownflow.inventory.geopackage import VERSION
from crownflow.learning.labels import Labels
from crownflow.survey.frame import Frame
from crownflow.survey.source import NO_HINTS, Hints
from crownflow.survey.vectors.annotations import place, read_annotations
from crownflow.survey.vectors.reading import layer_names, read_table

FORMAT_VERSION = 1


def read_labels(path: PathLike, frame: Frame, hints: Hints = NO_HINTS) -> Labels:
    has_doubts = Path(path).suffix.lower() == ".gpkg" and "doubtful" in layer_names(path)
    doubtful = place(read_table(path, "doubtful"), frame, path).geometry.to_numpy() if has_doubts else None
    return Labels.of(read_annotations(path, frame, hints), doubtful)


def write_labels(
    path: PathLike, parts: Sequence[Labels], frame: Frame, plot_columns: dict[str, list] | None = None
) -> None:
    def joined(name: str, kind: type = object) -> np.ndarray:
        return np.concatenate([np.empty(0, kind), *(getattr(part, name) for part in parts)])

    layers = {
        "trees": (joined("shapes"), {"confidence": joined("confidence", float).round(3)}),
        "plots": (joined("plots"), plot_columns or {}),
        "doubtful": (joined("doubtful"), {}),
    }
    about = {"crownflow_format_version": str(FORMAT_VERSION), "origin": "model-labelled"}
    with atomic(path) as draft:
        for name, (shapes, columns) in layers.items():
            table = gpd.GeoDataFrame(columns, geometry=frame.geometries_out(shapes), crs=frame.crs)
            pyogrio.write_dataframe(
                table,
                draft,
                name,
                driver="GPKG",
                geometry_type="Polygon",
                layer_metadata=about,
                dataset_options=VERSION,
            )
