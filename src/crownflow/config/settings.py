"""Every setting, with its type, default and meaning. config/config.yaml is generated from this."""

from typing import Annotated, Any, Literal, get_args

from pydantic import AfterValidator, BeforeValidator, Field, field_validator

from crownflow.config.classifier import Classifier
from crownflow.config.cnn_filter import CnnFilter
from crownflow.config.dome import Dome
from crownflow.config.methods import Fusion, Maxima, RegionGrowing, Silva, Tophat
from crownflow.config.retinanet import Retinanet
from crownflow.config.section import Section, Switch, Text, setting
from crownflow.config.streets import Rows, Street
from crownflow.config.template import Template
from crownflow.config.treetop import Treetop

BAND_NAMES = ("red", "green", "blue", "nir", "alpha", "skip")
DetectorName = Literal[
    "auto",
    "maxima",
    "tophat",
    "silva",
    "dome",
    "street",
    "region-growing",
    "template",
    "treetop",
    "retinanet",
    "fusion",
]
ZUnit = Literal["m", "cm", "ft", "us-ft"]
Patterns = Annotated[list[str] | None, BeforeValidator(lambda value: [value] if isinstance(value, str) else value)]


class Inputs(Section):
    lidar: Patterns = setting(None, "LAS, LAZ or COPC files")
    imagery: Patterns = setting(None, "orthophotos")
    chm: Patterns = setting(None, "canopy height rasters")
    dsm: Patterns = setting(None, "surface rasters")
    dtm: Patterns = setting(None, "terrain rasters")
    spectral: Patterns = setting(None, "hyperspectral cubes")
    buildings: Patterns = setting(None, "building footprints")
    roads: Patterns = setting(None, "roads, as centre lines or polygons")

    def given(self) -> dict[str, list[str]]:
        return {kind: patterns for kind, patterns in self if patterns}


def _pixel(value: float) -> float:
    if value not in (0.25, 0.5, 1):
        raise ValueError("use 0.25, 0.5 or 1")
    return value


class Height(Section):
    pixel: Annotated[float, AfterValidator(_pixel)] = setting(0.5, "m; of the rasters: 0.25, 0.5 or 1")
    ground: Literal["auto", "filter"] = setting("auto", "auto: class 2 where a file has it; filter: always find it")
    dsm_ground: Literal["morphological", "mode", "windows"] = setting(
        "morphological", "under a DSM alone: morphological (suits slopes), mode (one level), windows (local modes)"
    )
    mode_window: int = setting(60, "m; side of the windows of `dsm_ground: windows`", ge=10, le=100)
    ground_radius: float = setting(24.0, "m; half the width of the largest roof to lift off the ground", gt=0, le=100)
    ground_slope: float = setting(0.15, "m/m; steepest rise that the ground filter keeps on a hilltop", gt=0)
    spike: float = setting(10.0, "m; an isolated point this far above its surroundings is noise", gt=0)
    pit_depth: float = setting(2.0, "m; narrow holes in the canopy deeper than this are filled", gt=0)
    max_height: float = setting(120.0, "m; anything higher above the ground is noise", gt=0)


class Masks(Section):
    min_height: float = setting(2.0, "m; lowest high vegetation (the street-tree paper uses 5)", ge=0)
    vegetation_threshold: float | None = setting(None, "of NDVI or greenness; null: Otsu's, over the survey")
    shadow_threshold: float | None = setting(None, "of the shadow index, 0 to 1; null: Otsu's, over the survey")
    drop_shadow: bool = setting(False, "leave shaded pixels out of the vegetation, as the street-tree paper does")
    building_class: bool = setting(True, "trust class 6 to mark roofs")
    roof_returns: bool = setting(True, "find roofs from their flatness and their single returns")


class Evaluation(Section):
    match: Literal["auto", "iou", "distance", "crown"] = setting(
        "auto", "auto: iou for reference crowns, distance for points; crown: point in crown"
    )
    min_iou: float = setting(0.4, "a pair of boxes counts above this overlap", ge=0, lt=1)
    bootstrap: int = setting(1000, "resamples for the 95% intervals", ge=0, le=100_000)


class Config(Section):
    config_version: Literal[1] = setting(1, "format of this file")
    data: Text | None = setting(None, "the survey's folder; null: the demo")
    results: Text = setting("results", "the output folder")
    detector: DetectorName = setting("auto", "the method; auto picks the best one for the data")
    detectors: list[str] | None = setting(None, "two or more methods to compare, such as maxima,dome")
    labels: Text | None = setting(None, "trees drawn by people, to train on; with an optional `plots` layer")
    model: Text = setting("auto", "auto, shipped, scratch, or an earlier run's model/ folder")
    filter: Switch = setting("auto", "the filter for roofs and other non-trees: auto, on or off")
    reference: Text | None = setting(None, "trees to score against; null: reference.* in the survey")
    match_distance: float = setting(6.0, "m; a point counts as found within this", gt=0)
    species: Text | None = setting(None, "trees with a `species` column, from which to learn species")
    zones: Text | None = setting(None, "polygons, such as districts, to summarise the trees by in zones.gpkg")
    tag_points: bool = setting(False, "also write the point clouds with a `tree_id` on each point")
    pdal_pipeline: Text | None = setting(None, "a PDAL pipeline (JSON) to pass each LiDAR file through first")
    crs: Text | None = setting(None, "for files that state none and have no neighbour to take it from")
    z_unit: ZUnit | dict[str, ZUnit] | None = setting(
        None, "m, cm, ft or us-ft, for heights whose file states none; units by glob overrule the files"
    )
    measure_lidar: Patterns = setting(None, "names or globs of LiDAR files whose header has wrong bounds")
    skip_damaged: bool = setting(False, "go on without damaged files, and list the holes in the report")
    bands: str | dict[str, str] | None = setting(None, "band order such as nir,red,green, or orders by glob")
    wavelengths: list[Annotated[float, Field(gt=0)]] | None = setting(None, "nm; of a cube's bands, if it states none")
    tile_size: int = setting(1000, "m; side of a tile", ge=20, le=2000)
    tiles_per_job: int | None = setting(None, "null: 1, or 4, 16, … to keep a step under 500 jobs", ge=1, le=4096)
    seed: int = setting(0, "of everything random", ge=0, lt=2**31)
    inputs: Inputs = setting(Inputs(), "paths or globs that replace the survey's own layers")
    height: Height = setting(Height(), "terrain, surface and height models")
    masks: Masks = setting(Masks(), "vegetation, shadow and buildings")
    fusion: Fusion = setting(Fusion(), "the learned detector for height and imagery")
    treetop: Treetop = setting(Treetop(), "treetops from height and imagery, learned from a height rule")
    retinanet: Retinanet = setting(Retinanet(), "crown boxes from RGB, pretrained on the LiDAR's crowns")
    maxima: Maxima = setting(Maxima(), "local maxima with watershed crowns")
    tophat: Tophat = setting(Tophat(), "top-hat by reconstruction")
    silva: Silva = setting(Silva(), "each cell goes to the nearest top")
    dome: Dome = setting(Dome(), "domes fitted to the canopy")
    street: Street = setting(Street(), "street trees by a marked point process")
    region_growing: RegionGrowing = setting(RegionGrowing(), "crowns grown from the highest cells")
    template: Template = setting(Template(), "pixel labelling, then crown templates")
    cnn_filter: CnnFilter = setting(CnnFilter(), "the filter for roofs and other non-trees")
    rows: Rows = setting(Rows(), "street trees, their rows and their gaps")
    classifier: Classifier = setting(Classifier(), "learning species")
    evaluation: Evaluation = setting(Evaluation(), "scoring against the reference")

    @field_validator("detectors", mode="before")
    @classmethod
    def _detector_names(cls, value: Any) -> Any:
        return None if value is None else _compared(value)

    @field_validator("bands", mode="before")
    @classmethod
    def _band_orders(cls, value: Any) -> Any:
        if isinstance(value, dict):
            return {glob: _band_order(order) for glob, order in value.items()}
        return None if value is None else _band_order(value)

    @field_validator("wavelengths", mode="before")
    @classmethod
    def _numbers(cls, value: Any) -> Any:
        return value.split(",") if isinstance(value, str) else value


def _compared(value: Any) -> list[str]:
    names = [str(name).strip() for name in (value if isinstance(value, list) else str(value).split(","))]
    known = [name for name in get_args(DetectorName) if name != "auto"]
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"{unknown[0]!r} is not a detector; use {', '.join(known)}")
    if len(set(names)) < max(2, len(names)):
        raise ValueError("name two or more detectors, and none twice")
    return names


def _band_order(value: Any) -> str:
    names = [str(name).strip().lower() for name in (value if isinstance(value, list) else str(value).split(","))]
    if unknown := [name for name in names if name not in BAND_NAMES]:
        raise ValueError(f"{unknown[0]!r} is not a band; use {', '.join(BAND_NAMES)}")
    if any(names.count(name) > 1 for name in BAND_NAMES[:-1]) or not {"red", "green"} <= set(names):
        raise ValueError("name red and green, and no band twice")
    return ",".join(names)
