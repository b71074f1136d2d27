"""`crownflow export RESULTS FILE`. Heavy imports wait for `run`, so that --help is quick."""

import argparse
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from crownflow.errors import ConfigError
from crownflow.files import atomic, read_json

if TYPE_CHECKING:
    from crownflow.survey.vectors.image_labels import Image

SUFFIXES = {"csv": ".csv", "geojson": ".geojson", "deepforest": ".csv"}
SURVEY_KEYS = ("data", "inputs", "crs", "pixel_size", "bands", "wavelengths", "measure_lidar", "skip_damaged")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("results", type=Path, metavar="RESULTS", help="the results folder of a finished run")
    add("file", type=Path, metavar="FILE", help="the file to write, ending in .csv or .geojson")
    add("--format", choices=SUFFIXES, help="by default csv or geojson, as FILE ends")
    add("--crowns", action="store_true", help="geojson: the crown polygons in place of the points")
    add("--survey", type=Path, help="deepforest: the folder with the imagery; by default that of the last run")


def _survey_settings(results: Path, survey: Path | None) -> dict[str, Any]:
    """Those that `crownflow run` last stored. A bare `snakemake` stores none."""
    stored: dict[str, Any] = {}
    with suppress(OSError, ValueError):
        stored = read_json(max(results.glob("work/settings/*.json"), key=lambda path: path.stat().st_mtime_ns))
    settings = {key: stored[key] for key in SURVEY_KEYS if stored.get(key)}
    if survey:
        return settings | {"data": survey, "inputs": {}}
    given = settings.get("data") or any(settings.get("inputs", {}).values())
    return settings if given or not (results / "demo-survey").is_dir() else {"data": results / "demo-survey"}


def _images(results: Path, settings: dict[str, Any], crs: str) -> list["Image"]:
    from crownflow.config.loading import load_config
    from crownflow.survey.catalogue import open_survey
    from crownflow.survey.vectors.image_labels import Image

    config = load_config({"crs": crs} | settings)
    cache = results / "work" / "headers.json"  # beside it lie the images that the run unpacked or placed
    sources = open_survey(config, cache).of("imagery") if config.data or config.inputs.given() else []
    if not sources:
        raise ConfigError(
            f"{results}: DeepForest's boxes are pixels of images, and no imagery is known for this run. "
            "Name a folder that has imagery/ with --survey."
        )
    return [Image.open(Path(source.path), source.crs) for source in sources]


def _format(arguments: argparse.Namespace) -> str:
    suffix = arguments.file.suffix.lower()
    name = arguments.format or suffix.removeprefix(".")
    if SUFFIXES.get(name) != suffix:
        raise ConfigError(f"{arguments.file}: end the name in {SUFFIXES.get(name, '.csv or .geojson')}.")
    if arguments.crowns and name != "geojson":
        raise ConfigError(f"{arguments.file}: only GeoJSON holds crown polygons. Leave out --crowns.")
    return name


def run(arguments: argparse.Namespace) -> int:
    from crownflow.inventory.exports.geojson import write_geojson
    from crownflow.inventory.exports.spreadsheet import write_csv
    from crownflow.inventory.exports.stream import open_inventory

    name, target, results = _format(arguments), arguments.file, arguments.results
    settings = _survey_settings(results, arguments.survey)
    if settings.get("data") and target.resolve().is_relative_to(Path(settings["data"]).resolve()):
        raise ConfigError(f"{target}: this lies inside the survey, which is only read. Choose another place.")
    with open_inventory(results / "trees.parquet") as inventory:
        images = _images(results, settings, inventory.crs) if name == "deepforest" else []
        try:
            with atomic(target) as draft, draft.open("w", encoding="utf-8", newline="") as out:
                if name == "csv":
                    written = f"{write_csv(inventory, out):,} trees"
                elif name == "geojson":
                    written = f"{write_geojson(inventory, out, crowns=arguments.crowns):,} trees"
                else:
                    from crownflow.inventory.exports.deepforest import image_root, write_deepforest

                    boxes, trees = write_deepforest(inventory, out, images), inventory.file.metadata.num_rows
                    written = f"{boxes:,} boxes for {trees:,} trees, on the images in {image_root(images)}"
        except OSError as error:
            raise ConfigError(
                f"{target}: cannot write it ({error.strerror or error}). Choose another place."
            ) from error
    print(f"{target}: {written}")
    return 0
