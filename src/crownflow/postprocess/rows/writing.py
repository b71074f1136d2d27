"""Rows as columns of the inventory, as map layers, and as figures for the report."""

from pathlib import Path
from typing import Any

import numpy as np
import pyogrio.raw
import shapely

from crownflow.files import atomic
from crownflow.geometry.rows import alignment_energies
from crownflow.inventory.parts import save_columns
from crownflow.postprocess.rows.finding import FoundRows, Stand
from crownflow.survey.frame import Frame

BINS = 50
NEIGHBOURHOOD = 25.0  # metres, of the paper's alignment energy


def write_columns(path: Path, stand: Stand, rows: FoundRows) -> None:
    save_columns(path, stand.tree_id, street=rows.street.astype(np.int8), row_id=rows.row_id)


def write_layers(path: Path, stand: Stand, rows: FoundRows, frame: Frame) -> None:
    counts, ids = np.diff(rows.starts), rows.row_id[rows.members[rows.starts[:-1]]]
    lines = np.empty(len(counts), object)
    if len(counts):
        lines = shapely.linestrings(stand.places[rows.members, :2], indices=np.repeat(np.arange(len(counts)), counts))
    gaps = np.bincount(rows.gap_rows, minlength=len(counts))
    layers = {
        "rows": ("LineString", lines, {"row_id": ids, "count": counts, "spacing": rows.spacing.round(2), "gaps": gaps}),
        "gaps": ("Point", shapely.points(rows.gaps), {"row_id": ids[rows.gap_rows]}),
    }
    with atomic(path) as draft:
        for name, (kind, shapes, columns) in layers.items():
            geometry = shapely.to_wkb(frame.geometries_out(shapes))
            place = {"layer": name, "driver": "GPKG", "geometry_type": kind, "crs": frame.crs}
            pyogrio.raw.write(str(draft), geometry, list(columns.values()), list(columns), **place)


def summary(stand: Stand, rows: FoundRows) -> dict[str, Any]:
    counts, edges = np.histogram(alignment_energies(stand.places[rows.street], NEIGHBOURHOOD), BINS, (0, 1))
    return {
        "format": 1,
        "trees": len(stand.tree_id),
        "street_trees": int(rows.street.sum()),
        "trees_in_rows": len(rows.members),
        "rows": len(rows.spacing),
        "gaps": len(rows.gaps),
        "alignment_energy": {"edges": edges.round(4).tolist(), "counts": counts.tolist()},
    }
