"""Parts of the public surveys, and models that never saw them."""

import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import geopandas as gpd
import pyogrio
import shapely

from crownflow.config.loading import load_config
from crownflow.survey.catalogue import open_survey

FOLDS = 3
TRAINING = Path(__file__).parents[1] / "training" / "train_fusion.py"
LEARNS_FROM = (
    *("teak", "teak-rgb", "sjer", "sjer-rgb", "osbs", "osbs-2019", "mlbs", "yell", "abby", "bart", "blan", "jerc"),
    *("socal-train", "rough", "flair", "berlin-cir", "bart-pair"),
)


def is_trained(name: str, work: Path) -> bool:
    return (work / "models" / name / "fusion.json").exists()


def model(name: str, data: Path, work: Path) -> str:
    """Trained first if it is missing."""
    if not is_trained(name, work):
        subprocess.run([sys.executable, TRAINING, data, work, name], check=True, stdout=sys.stderr)
    return str(work / "models" / name)


def plots_of(survey: Path) -> gpd.GeoDataFrame:
    return pyogrio.read_dataframe(survey / "reference.gpkg", layer="plots")


def write_plots(survey: Path, plots: gpd.GeoDataFrame, path: Path) -> Path:
    """The survey's reference with only these plots."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        trees = pyogrio.read_dataframe(survey / "reference.gpkg", layer="trees")
        pyogrio.write_dataframe(plots, path, "plots")
        pyogrio.write_dataframe(trees[trees["plot"].isin(plots["plot"])], path, "trees")
    return path


def fold_of(survey: Path, fold: int, kinds: Sequence[str], work: Path) -> Path:
    """A survey of links to the files of every third plot, of these kinds only."""
    folder = work / "surveys" / f"{survey.name}-{fold}-{'-'.join(kinds)}"
    if not (folder / "reference.gpkg").exists():
        plots = plots_of(survey).iloc[fold::FOLDS]
        for source in open_survey(load_config({"data": survey})).of(*kinds):
            if plots.buffer(-1).intersects(shapely.box(*source.bounds)).any():
                link = folder / source.kind / Path(source.path).name
                link.parent.mkdir(parents=True, exist_ok=True)
                link.unlink(missing_ok=True)
                link.symlink_to(source.path)
        write_plots(survey, plots, folder / "reference.gpkg")
    return folder
