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
RECIPE = Path(__file__).parents[1] / "recipe" / "Snakefile"
sys.path.append(str(RECIPE.parent))


def model(name: str, data: Path, work: Path, cores: int) -> str:
    """Trained first if it is missing, on those of the recipe's sets that are there."""
    if not (card := work / "models" / name / "fusion.json").exists():
        command = [sys.executable, "-m", "snakemake", card, "--snakefile", RECIPE, "--cores", str(cores), "--nolock"]
        subprocess.run([*command, "--config", f"data={data}", f"work={work}"], check=True, stdout=sys.stderr)
    return str(card.parent)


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


def plots_in_fold(survey: Path, fold: int) -> gpd.GeoDataFrame:
    """As the recipe deals them, so that a fold's model never saw them."""
    from manifest import read_manifest
    from sets import groups_of

    plots, entry = plots_of(survey), read_manifest(RECIPE.with_name("manifest.yaml")).sets[survey.name]
    return plots[[group % FOLDS == fold for group in groups_of(list(plots["plot"]), entry)]]


def fold_of(survey: Path, fold: int | None, kinds: Sequence[str], work: Path) -> Path:
    """A survey of links to the files of one fold's plots, or of all, of these kinds only."""
    folder = work / "surveys" / f"{survey.name}-{fold}-{'-'.join(kinds)}"
    if not (folder / "reference.gpkg").exists():
        plots = plots_of(survey) if fold is None else plots_in_fold(survey, fold)
        for source in open_survey(load_config({"data": survey})).of(*kinds):
            if plots.buffer(-1).intersects(shapely.box(*source.bounds)).any():
                link = folder / source.kind / Path(source.path).name
                link.parent.mkdir(parents=True, exist_ok=True)
                link.unlink(missing_ok=True)
                link.symlink_to(source.path)
        write_plots(survey, plots, folder / "reference.gpkg")
    return folder
