"""Keeping a raster from reaching outside itself through the files that GDAL opens along with it.

The limit on drivers holds only for the file that we open. GDAL opens its mask, its overviews and a VRT's sources with
any driver, including those for web services.
"""

import re
from collections import defaultdict
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path

from crownflow.errors import SurveyError
from crownflow.survey.offline import DESCRIPTION, HEAD_BYTES

_PIXELS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"EHFA_HEADER_TAG\0")  # TIFF, BigTIFF, ERDAS
_SIDE_RASTER = re.compile(r"(.+?)(\.msk|\.ovr)+")


@lru_cache(maxsize=256)
def _side_rasters_in(folder: Path, _version: int) -> dict[str, list[Path]]:
    """By the name of their raster. GDAL finds them in any letter case."""
    found = defaultdict(list)
    for file in folder.iterdir():
        if match := _SIDE_RASTER.fullmatch(file.name.lower()):
            found[match[1]].append(file)
    return dict(found)


def side_rasters(path: Path) -> list[Path]:
    """A raster's masks and overviews."""
    try:
        return _side_rasters_in(path.parent, path.parent.stat().st_mtime_ns).get(path.name.lower(), [])
    except OSError:  # GDAL cannot list the folder either, and tries these
        names = (path.with_name(path.name + suffix) for suffix in (".msk", ".MSK", ".ovr", ".OVR"))
        return [side for side in names if side.exists()]


def _head(path: Path, size: int) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(size)
    except OSError:
        return b""  # whoever opens the file reports that


def refuse_overview_file(path: Path, tags: Mapping[str, str]) -> None:
    """`tags` are those of the domain OVERVIEWS."""
    if any(key.upper() == "OVERVIEW_FILE" for key in tags):
        raise SurveyError(
            f"{path}: its metadata or its .aux.xml names an overview file elsewhere, and a file may not reach "
            "outside itself. Remove the .aux.xml, or export the raster again."
        )


def check_raster(path: Path) -> None:
    if DESCRIPTION.search(_head(path, HEAD_BYTES).partition(b"\0")[0]):
        raise SurveyError(
            f"{path}: this is not a raster, but a description of data that lies elsewhere, and a file may not reach "
            "outside itself. Download the pixels as GeoTIFF."
        )
    check_side_files(path)


def check_side_files(path: Path) -> None:
    for side in side_rasters(path):
        if (head := _head(side, 16)) and not head.startswith(_PIXELS):
            raise SurveyError(
                f"{side}: this mask or overview is no TIFF, so it may lead to other files or to the network. Remove it."
            )
    for file in (path, *side_rasters(path)):
        if b"overview_file" in _head(Path(f"{file}.aux.xml"), -1).lower():
            refuse_overview_file(path, {"OVERVIEW_FILE": ""})
