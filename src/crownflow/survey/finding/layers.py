"""Making the files that belong to a layer readable: unpacked, converted from text, or joined from bands."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement

from crownflow.errors import SurveyError
from crownflow.survey.crs import split_crs
from crownflow.survey.finding.archives import members_of, unpacked
from crownflow.survey.finding.listing import Decision, Workspace, files_under, unused
from crownflow.survey.finding.loose_rasters import Preview
from crownflow.survey.finding.names import height_kind
from crownflow.survey.finding.text_heights import as_cloud, as_raster, holds_heights, is_ascii_grid
from crownflow.survey.rasters.bands import colour_named
from crownflow.survey.rasters.companions import without_vrt_members
from crownflow.survey.source import (
    ARCHIVE_SUFFIXES,
    HEIGHT_RASTERS,
    IMAGES,
    SURVEY_SUFFIXES,
    TEXT_SUFFIXES,
    VECTORS,
    bare_name,
    ends,
    suffixes_of,
)

_COLOUR = re.compile(r"(?<![a-z])(red.?edge|near.?infra.?red|infra.?red|red|green|blue|nir|ir|re|[rgbn])(?![a-z\d])")
_NUMBER = re.compile(r"(?<![a-z])(?:b|band)[ _-]?(\d\d?)(?!\d)|[ _-](\d)$")

TWIN = "the same data is there in another format."
DERIVED = "its name says that it is an index, a shading or a mask."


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


@dataclass
class Found:
    """A survey's files, while they are being sorted and afterwards."""

    workspace: Workspace
    files: dict[str, list[Path]] = field(default_factory=dict)  # as they are to be read, by kind
    decisions: list[Decision] = field(default_factory=list)
    damage: list[str] = field(default_factory=list)  # the errors of files that could not be made readable
    bystanders: dict[Path, Preview] = field(default_factory=dict)  # unused rasters that could have been read

    @contextmanager
    def noting_damage(self) -> Iterator[None]:
        try:
            yield
        except SurveyError as error:
            self.damage.append(str(error))
        except OSError as error:
            self.damage.append(f"{error.filename}: cannot open it ({error.strerror}). Correct the path or the link.")

    def unpack(self, archive: Path, beside: Mapping[str, Path]) -> list[Path]:
        """Its files, less those that the user has unpacked already. `beside` are the other files by name."""

        def is_there(member: Path, size: int | None) -> bool:
            return member.name in beside and size in (None, beside[member.name].stat().st_size)

        with self.noting_damage():
            packed = {member: size for member, size in members_of(archive).items() if ends(member, SURVEY_SUFFIXES)}
            if packed and all(is_there(*item) for item in packed.items()):
                self.decisions.append(unused(archive, "its files lie unpacked beside it."))
                return []
            members = files_under(unpacked(archive, self.workspace))
            self.decisions.append(Decision(archive, "Unpacked into the work folder."))
            return [member for member in members if not is_there(member, member.stat().st_size)]
        return []

    def _from_text(self, kind: str, texts: list[Path], others: list[Path]) -> list[Path]:
        taken, converted = set(map(bare_name, others)), []
        for path in texts:
            # A text beside the data may be a readme, a trajectory or a list of control points.
            certain = ends(path, (".xyz", ".asc"))
            if bare_name(path) in taken:
                self.decisions += [unused(path, TWIN)] if holds_heights(path) else []
            elif certain or holds_heights(path):
                with self.noting_damage():
                    converted += self._convert(kind, path, certain=certain, alone=not others)
            elif not ends(path, (".txt",)):
                self.decisions.append(unused(path, "it holds no ASCII grid, and no rows of x, y and z."))
        return converted

    def _convert(self, kind: str, path: Path, *, certain: bool, alone: bool) -> list[Path]:
        if kind == "lidar":
            if is_ascii_grid(path):
                self.decisions.append(unused(path, "it is a raster. Move it to chm/, dsm/ or dtm/.", doubtful=True))
                return []
            if not (certain or alone):
                self.decisions.append(unused(path, "if this table is a point cloud, end its name in .xyz."))
                return []
            self.decisions.append(Decision(path, "Read as a point cloud of x, y and z, without classes or returns."))
            return [as_cloud(path, self.workspace)]
        if raster := as_raster(path, self.workspace):
            self.decisions += [Decision(path, "Read as a grid of heights.")] if raster != path else []
            return [raster]
        cause = "its points form no regular grid. If it is a point cloud, move it to lidar/."
        if certain or alone:
            raise SurveyError(f"{path}: {cause}")
        self.decisions.append(unused(path, cause))
        return []

    def join_bands(self, images: list[Path]) -> list[Path]:
        for name, bands in band_sets(images).items():
            with self.noting_damage():
                if image := joined(name, bands, self.workspace):
                    images = [path for path in images if path not in bands.values()] + [image]
                    self.decisions += [Decision(path, f"Read as one band of {image.name}.") for path in bands.values()]
        return images

    def add(self, kind: str, paths: list[Path]) -> list[Path]:
        """Takes the files into that layer. Returns those from archives that cannot belong to it."""
        archives = [path for path in paths if kind not in VECTORS and ends(path, ARCHIVE_SUFFIXES)]
        paths = sorted(set(paths) - set(archives))
        beside = {path.name: path for path in paths}
        members = [member for archive in archives for member in self.unpack(archive, beside)]
        foreign = [member for member in members if not ends(member, suffixes_of(kind))]
        paths = without_vrt_members(paths + sorted(set(members) - set(foreign)))
        if kind not in (*IMAGES, *VECTORS):
            others = [path for path in paths if not ends(path, TEXT_SUFFIXES)]
            paths = others + self._from_text(kind, [path for path in paths if ends(path, TEXT_SUFFIXES)], others)
        for path in paths if kind in HEIGHT_RASTERS else []:
            if (named := height_kind(path.stem) or kind) != kind:
                text = f"Read as {kind}, though its name suggests {named}. If the name is right, move it to {named}/."
                self.decisions.append(Decision(path, text, doubtful=True))
        if kind == "imagery":
            paths = self.join_bands(paths)
        if paths:
            self.files[kind] = sorted({*self.files.get(kind, []), *paths})
        return foreign
