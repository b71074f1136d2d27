"""How large a survey may be, and what keeps GDAL off the network.

Each limit lies well above real use, so that passing it means damage.
"""

import re
from collections.abc import Iterable
from pathlib import Path

from crownflow.errors import SurveyError
from crownflow.files import PathLike
from crownflow.geometry.grid import Bounds
from crownflow.geometry.tiling import cells_under
from crownflow.survey.source import VECTORS, Source

MAX_POINTS = 2 * 10**9  # in one file
MAX_LIDAR_SIDE = 300_000  # metres, of one file
MAX_DENSITY = 10**6  # points in a square metre, over a whole file
MAX_RASTER_SIDE = 500_000  # metres, of one file or VRT
MAX_PIXELS = 10**12  # in one band of one file or VRT
MAX_FEATURES = 50 * 10**6  # in one file
MAX_TILES = 100_000
MAX_TEXT_BYTES, MAX_TEXT_CELLS = 4 * 10**9, 4 * 10**8  # of an XYZ file, which is converted in memory
MAX_ARCHIVE_DEPTH = 2  # an archive in an archive
MAX_ARCHIVE_FILES = 100_000
MAX_ARCHIVE_BYTES = 500 * 10**9  # unpacked
MAX_PACKING, SMALL_ARCHIVE = 200, 10**9  # an archive that unpacks to more bytes than these may grow only so many times
MAX_WORKBOOK_BYTES = 2 * 10**9  # unpacked

# A second line of defence, behind the checks of each file. curl rejects this proxy before it connects anywhere.
NO_NETWORK = {
    "CPL_VSIL_CURL_ALLOWED_FILENAME": "none",
    "GDAL_HTTP_PROXY": "offline://crownflow",
    "GDAL_HTTPS_PROXY": "offline://crownflow",
    "GDAL_HTTP_MAX_RETRY": "0",
}
HEAD_BYTES = 65_536  # more than any driver looks at to know its files
# By these, GDAL knows a description of a service or of other files, wherever they stand among the first bytes.
DESCRIPTION = re.compile(
    rb"<(OGR\w+DataSource|GDAL_?(WM|TileIndex)|WCS_GDAL|MRF_META|TileMap|Services|(\w+:)?\w*Capabilities\b)"
    rb"|WFS_Capabilities|gdal_streamed_alg|stac_version|PDS_VERSION_ID|ODL_VERSION_ID|pds\.nasa\.gov/pds4|LBLSIZE",
    re.IGNORECASE,
)


def check_count(path: PathLike, count: int, limit: int, things: str) -> None:
    if count > limit:
        raise SurveyError(
            f"{path}: it claims {count:,} {things}, and the limit for a file is {limit:,}. "
            "Export the file again, or split it."
        )


def room_for(archive: PathLike) -> int:
    """The bytes to which an archive may unpack, with all archives inside it."""
    return min(MAX_ARCHIVE_BYTES, max(SMALL_ARCHIVE, MAX_PACKING * Path(archive).stat().st_size))


def check_archive(archive: PathLike, sizes: list[int]) -> None:
    """`sizes` are the bytes of each file in it."""
    if len(sizes) > MAX_ARCHIVE_FILES or sum(sizes) > room_for(archive):
        raise SurveyError(
            f"{archive}: it unpacks to at least {len(sizes):,} files and {sum(sizes) / 1e9:,.1f} GB, and the limits "
            f"for an archive of its size are {MAX_ARCHIVE_FILES:,} files and {room_for(archive) / 1e9:,.1f} GB. "
            "If you trust it, unpack it yourself."
        )


def check_source(source: Source) -> None:
    if source.kind in VECTORS:  # a country's roads may serve one town
        check_count(source.path, source.count, MAX_FEATURES, "features")
        return
    lidar = source.kind == "lidar"
    check_count(source.path, source.count, *((MAX_POINTS, "points") if lidar else (MAX_PIXELS, "pixels")))
    side, limit = max(source.bounds.width, source.bounds.height), MAX_LIDAR_SIDE if lidar else MAX_RASTER_SIDE
    if side > limit:
        raise SurveyError(
            f"{source.path}: it claims an extent of {side / 1000:,.0f} km, and the limit for a file is "
            f"{limit // 1000} km. Check its CRS, or split it."
            + (" If only its header is wrong, name the file in `measure_lidar`." if lidar else "")
        )
    if lidar and source.count > max(1000, MAX_DENSITY * source.bounds.area):
        raise SurveyError(
            f"{source.path}: its {source.count:,} points lie within {side:.2g} m. If its coordinates are longitude "
            "and latitude, assign it that CRS."
        )


def check_tiles(footprints: Iterable[tuple[str, Bounds]], size: int) -> None:
    """`footprints` are paths with what they cover. Counting stops at the limit."""
    cells = set()
    for path, bounds in footprints:
        for cell in cells_under(bounds, size):
            cells.add(cell)
            if len(cells) > MAX_TILES:
                raise SurveyError(
                    f"{path}: with this file the survey has more than {MAX_TILES:,} tiles of {size} m, which is the "
                    "limit. Check the file's extent, raise `tile_size`, or run the survey in parts."
                )
