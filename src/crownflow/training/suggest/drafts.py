"""Patches with the current detections in them, as labels to correct."""

from pathlib import Path

import numpy as np
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError

from crownflow.errors import SurveyError
from crownflow.geometry.grid import Bounds
from crownflow.survey.frame import Frame
from crownflow.survey.vectors.annotations import place
from crownflow.training.labels import Labels


def draft_labels(inventory: Path, plots: np.ndarray, frame: Frame) -> Labels:
    """Every crown that reaches into a plot, so that none is labelled as ground. Once checked, each counts in full."""
    area = shapely.union_all(plots)
    try:
        crs = pyogrio.read_info(inventory, layer="crowns")["crs"] or frame.crs
        near = shapely.union_all([shapely.box(*frame.bounds_in(crs, Bounds(*plot.bounds))) for plot in plots])
        table = pyogrio.read_dataframe(inventory, layer="crowns", columns=[], mask=near)
    except (DataSourceError, DataLayerError) as error:
        raise SurveyError(f"{inventory}: its crowns cannot be read ({error}). Delete it, and run again.") from error
    crowns = place(table, frame, inventory).geometry.to_numpy()
    crowns = crowns[shapely.intersects(crowns, area)]
    return Labels(crowns, np.ones(len(crowns)), plots, np.empty(0, object))
