"""The other files that GDAL reads with a raster, and keeping it from reaching outside itself through them."""

import hashlib
import re
from collections import defaultdict
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from xml.etree import ElementTree

from crownflow.errors import SurveyError
from crownflow.survey.limits import DESCRIPTION, HEAD_BYTES

_PIXELS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"EHFA_HEADER_TAG\0")  # TIFF, BigTIFF, ERDAS
_SIDE_RASTER = re.compile(r"(.+?)(\.msk|\.ovr)+")

_SNIFF_BYTES = 1024  # GDAL knows a VRT by this much of its content, whatever its name
_FILE_KEYS = ("sourcefilename", "sourcedataset")
_HIDDEN_READERS = ("geoloctransformer", "rpctransformer", "processingsteps", "pixelfunctioncode", "verticalshiftgrids")
_CRS_KEYS = ("srs", "sourcesrs", "targetsrs")
_CRS_ELSEWHERE = re.compile(r"\s*(ESRI::|DICT:|[./\\]|\w+://(?!(www\.)?opengis\.net/def/crs/))", re.IGNORECASE)
_CONNECTION = re.compile(r"/vsi|[\\/]{2}|\w{2,}:|.*(://|<)", re.DOTALL)
_NO_RASTERS = (".las", ".laz", ".copc")  # there may be very many
_REMEDY = "Copy the rasters into the survey, and build the VRT from those with gdalbuildvrt."


# Keeping a raster from reaching outside itself through the files that GDAL opens along with it.
# The limit on drivers holds only for the file that we open. GDAL opens its mask, its overviews and a VRT's sources with
# any driver, including those for web services.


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


def _version(path: Path) -> str:
    """Empty for what is no regular file."""
    try:
        return f"{(status := path.stat()).st_size}:{status.st_mtime_ns}" if path.is_file() else ""
    except OSError:
        return ""


@lru_cache(maxsize=65536)
def _named_sources(path: Path, _version: str) -> tuple[Path, ...]:
    try:
        with path.open("rb") as file:
            if b"<VRTDataset" not in file.read(_SNIFF_BYTES):
                return ()
        root = ElementTree.parse(path).getroot()
    except OSError:
        return ()  # whoever opens the file reports that
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise SurveyError(f"{path}: this VRT is cut off or damaged ({error}). Build it again.") from error
    sources = []
    for element in root.iter():
        tag = element.tag.rpartition("}")[2].lower()
        attributes = {key.lower(): value for key, value in element.attrib.items()}
        if tag in _HIDDEN_READERS:
            raise SurveyError(f"{path}: this VRT computes its pixels ({element.tag}). Export it as GeoTIFF.")
        if tag in _CRS_KEYS and _CRS_ELSEWHERE.match(element.text or ""):
            raise SurveyError(f"{path}: this VRT takes its CRS from a link or a file. Give it a code or WKT.")
        if attributes.get("key", "").upper() in ("ROOT_PATH", "OVERVIEW_FILE"):
            raise SurveyError(f"{path}: this VRT sets {attributes['key']}, which leads to other files. {_REMEDY}")
        names = [(attributes[key], False) for key in _FILE_KEYS if key in attributes]
        if tag in _FILE_KEYS:
            names.append(((element.text or "").strip(), attributes.get("relativetovrt", "0") != "0"))
        for name, relative in names:
            if _CONNECTION.match(name):
                raise SurveyError(f"{path}: this VRT names {name[:200]}, which is not a local file. {_REMEDY}")
            sources.append((path.resolve().parent if path.is_symlink() else path.parent) / name if relative else name)
    return tuple(dict.fromkeys(map(Path, sources)))


def vrt_sources(path: Path) -> list[Path]:
    """All that a VRT draws on, also through other VRTs; nothing for other files. Remote sources are refused.

    This reads the XML itself, because GDAL may contact a source as soon as it opens the VRT.
    """
    found: dict[Path, Path] = {}
    waiting = [(path, _version(path))]
    while waiting:
        parent, version = waiting.pop()
        for source in _named_sources(parent, version):
            if not (version := _version(source)):
                raise SurveyError(f"{parent}: this VRT names {source}, which is missing. {_REMEDY}")
            if (real := source.resolve()) not in found:
                check_side_files(source)
                found[real] = source
                waiting.append((source, version))
    return list(found.values())


def side_file(path: Path, suffix: str) -> Path | None:
    candidates = (path.with_suffix(spelling) for spelling in (suffix.lower(), suffix.upper()))
    return next((candidate for candidate in candidates if candidate.is_file()), None)


def _stated_beside(path: Path) -> str:
    """What an .aux.xml says, less the statistics that QGIS adds whenever it shows the raster."""
    try:
        root = ElementTree.parse(f"{path}.aux.xml").getroot()
    except (OSError, ElementTree.ParseError, ValueError, LookupError):
        return ""
    for histograms in list(root.iter("Histograms")):
        histograms.clear()
    stated = (element for element in root.iter() if not element.get("key", "").startswith("STATISTICS_"))
    return "".join(f"{e.tag}{e.attrib}{text}" for e in stated if (text := (e.text or "").strip()))


def _side_versions(path: Path) -> str:
    own = path.suffix.lower() or ".tif"
    suffixes = (f"{own[:2]}{own[-1]}w", f"{own}w", ".wld", ".prj", ".hdr", f"{path.suffix}.hdr", f"{path.suffix}.msk")
    sides = filter(None, (side_file(path, suffix) for suffix in suffixes))
    return "".join(map(_version, sides)) + _stated_beside(path)


def companion_stamp(path: Path) -> str:
    """Changes with a raster's side files and sources. Empty if it has none."""
    if path.suffix.lower() in _NO_RASTERS or not path.is_file():
        return ""
    state = _side_versions(path) + "".join(_version(source) + _side_versions(source) for source in vrt_sources(path))
    return state and ":" + hashlib.sha256(state.encode()).hexdigest()[:16]


def without_vrt_members(paths: list[Path]) -> list[Path]:
    """A VRT stands for its sources, since it may give them their CRS, nodata or band order."""
    members: set[Path] = set()
    for path in paths:
        if path.suffix.lower() == ".vrt":
            try:
                sources = {source.resolve() for source in vrt_sources(path)}
            except SurveyError:
                continue  # reported with the other damaged files
            members |= set() if path.resolve() in sources else sources
    return [path for path in paths if path.resolve() not in members] if members else paths
