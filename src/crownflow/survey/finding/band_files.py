"""Images that come as one file a band, joined by a VRT."""

import re
from collections import defaultdict
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement

from crownflow.errors import SurveyError
from crownflow.survey.crs import split_crs
from crownflow.survey.finding.workspace import Workspace
from crownflow.survey.rasters.bands import colour_named

_COLOUR = re.compile(r"(?<![a-z])(red.?edge|near.?infra.?red|infra.?red|red|green|blue|nir|ir|re|[rgbn])(?![a-z\d])")
_NUMBER = re.compile(r"(?<![a-z])(?:b|band)[ _-]?(\d\d?)(?!\d)|[ _-](\d)$")


def _band_of(path: Path) -> tuple[Path, str] | None:
    """The name that the file shares with the image's other bands, and its colour or its number."""
    stem = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", path.stem).lower()
    if colours := list(_COLOUR.finditer(stem)):
        # A single letter may be a part of a tile's name, so a whole word comes first.
        match = ([word for word in colours if len(word[0]) > 2] or colours)[-1]
        band = colour_named(match[0]) or "red edge"
    elif match := _NUMBER.search(stem):  # type: ignore[assignment]
        band = f"{int(match[1] or match[2]):02}"
    else:
        return None
    shared = re.sub(r"(?<![a-z])(b|band)[ _-]?\d\d?(?!\d)", "", stem[: match.start()] + stem[match.end() :])
    return path.with_name(re.sub(r"[ _.-]+", "_", shared).strip("_.") or "image"), band


def band_sets(paths: list[Path]) -> dict[Path, dict[str, Path]]:
    """The files that may be bands of one image, going by their names."""
    sets: dict[Path, dict[str, Path]] = defaultdict(dict)
    for path in paths:
        if found := _band_of(path):
            sets[found[0]].setdefault(found[1], path)
    return {
        name: dict(sorted(bands.items()))
        for name, bands in sets.items()
        if {"red", "green"} <= bands.keys() or (len(bands) >= 3 and all(map(str.isdigit, bands)))
    }


def _write_vrt(name: str, bands: dict[str, Path], folder: Path) -> None:
    """Writes nothing if the files are whole images, or lie in different places."""
    from rasterio.dtypes import _gdal_typename
    from rasterio.enums import ColorInterp

    from crownflow.survey.rasters.header import crs_text, open_raster

    root, grids, alpha = Element("VRTDataset"), {}, None

    def add(path: Path, number: int, dtype: str, **facts: object) -> None:
        band = SubElement(root, "VRTRasterBand", dataType=_gdal_typename(dtype), band=str(len(root) + 1))
        for tag, value in facts.items():
            if value is not None:
                SubElement(band, tag).text = str(value)
        source = SubElement(band, "SimpleSource")
        SubElement(source, "SourceFilename", relativeToVRT="0").text = str(path.absolute())
        SubElement(source, "SourceBand").text = str(number)

    for band, path in bands.items():
        with open_raster(path) as raster:
            if raster.count > 2 or raster.transform.is_identity:
                return
            grids[path] = raster.shape, raster.transform, raster.bounds
            crs, dtype = split_crs(crs_text(path, raster))[0], raster.dtypes[0]
            add(
                path,
                1,
                dtype,
                Description=raster.descriptions[0] if band.isdigit() else band,
                NoDataValue=raster.nodata,
            )
            alpha = alpha or (path if raster.colorinterp[-1] == ColorInterp.alpha else None)
    (first, (shape, transform, bounds)), *others = grids.items()
    for path, (its_shape, its_transform, its_bounds) in others:
        if its_shape != shape or not (~transform @ its_transform).almost_equals(~transform @ transform, 0.01):
            apart = max(abs(mine - its) for mine, its in zip(bounds, its_bounds)) > 0.1 * abs(bounds[2] - bounds[0])
            if apart or not {"red", "green"} <= bands.keys():
                return
            raise SurveyError(
                f"{path}: it seems to be a band of the same image as {first.name}, but lies on another grid. "
                "Join the bands with `gdalbuildvrt -separate -resolution highest`."
            )
    if alpha:
        add(alpha, 2, dtype, ColorInterp="Alpha")
    root.attrib = {"rasterXSize": str(shape[1]), "rasterYSize": str(shape[0])}
    SubElement(root, "GeoTransform").text = ",".join(map(repr, transform.to_gdal()))
    SubElement(root, "SRS").text = crs
    ElementTree(root).write(folder / f"{name}.vrt", "utf-8")


def joined(name: Path, bands: dict[str, Path], workspace: Workspace) -> Path | None:
    """None if the files are not the bands of one image after all."""
    return next(
        iter(workspace.converted(list(bands.values()), lambda folder: _write_vrt(name.name, bands, folder))), None
    )
