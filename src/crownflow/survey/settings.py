"""The settings that say where a survey is, and how to read it."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from crownflow.settings import Section, Text, setting

BAND_NAMES = ("red", "green", "blue", "nir", "alpha", "skip")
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


def _band_order(value: Any) -> str:
    names = [str(name).strip().lower() for name in (value if isinstance(value, list) else str(value).split(","))]
    if unknown := [name for name in names if name not in BAND_NAMES]:
        raise ValueError(f"{unknown[0]!r} is not a band; use {', '.join(BAND_NAMES)}")
    if any(names.count(name) > 1 for name in BAND_NAMES[:-1]) or not {"red", "green"} <= set(names):
        raise ValueError("name red and green, and no band twice")
    return ",".join(names)


class SurveySettings(Section):
    """The top-level keys of the config that reading a survey needs."""

    data: Text | None = setting(None, "the survey's folder; null: the demo")
    results: Text = setting("results", "the output folder")
    crs: Text | None = setting(None, "for files that state none and have no neighbour to take it from; or local")
    pixel_size: float | None = setting(None, "m; of photos that have no position, which then lie in a local grid", gt=0)
    z_unit: ZUnit | dict[str, ZUnit] | None = setting(
        None, "m, cm, ft or us-ft, for heights whose file states none; units by glob overrule the files"
    )
    measure_lidar: Patterns = setting(None, "names or globs of LiDAR files whose header has wrong bounds")
    skip_damaged: bool = setting(False, "go on without damaged files, and list the holes in the report")
    bands: str | dict[str, str] | None = setting(None, "band order such as nir,red,green, or orders by glob")
    brighten: bool = setting(True, "make dark images, such as linear reflectance, look like ordinary photos")
    wavelengths: list[Annotated[float, Field(gt=0)]] | None = setting(None, "nm; of a cube's bands, if it states none")
    tile_size: int = setting(1000, "m; side of a tile", ge=20, le=2000)
    inputs: Inputs = setting(Inputs(), "paths or globs that replace the survey's own layers")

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
