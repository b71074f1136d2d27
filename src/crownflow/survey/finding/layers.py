"""Making the files that belong to a layer readable: unpacked, converted from text, or joined from bands."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from crownflow.errors import SurveyError
from crownflow.survey.finding.archives import members_of, unpacked
from crownflow.survey.finding.band_files import band_sets, joined
from crownflow.survey.finding.decisions import Decision, unused
from crownflow.survey.finding.glance import Glance
from crownflow.survey.finding.listing import files_under
from crownflow.survey.finding.names import height_kind
from crownflow.survey.finding.text_heights import as_cloud, as_raster, holds_heights, is_ascii_grid
from crownflow.survey.finding.workspace import Workspace
from crownflow.survey.rasters.companions import without_vrt_members
from crownflow.survey.source import HEIGHT_RASTERS, IMAGES, VECTORS
from crownflow.survey.suffixes import ARCHIVE_SUFFIXES, SURVEY_SUFFIXES, TEXT_SUFFIXES, bare_name, ends, suffixes_of

TWIN = "the same data is there in another format."
DERIVED = "its name says that it is an index, a shading or a mask."


@dataclass
class Found:
    """A survey's files, while they are being sorted and afterwards."""

    workspace: Workspace
    files: dict[str, list[Path]] = field(default_factory=dict)  # as they are to be read, by kind
    decisions: list[Decision] = field(default_factory=list)
    damage: list[str] = field(default_factory=list)  # the errors of files that could not be made readable
    bystanders: dict[Path, Glance] = field(default_factory=dict)  # unused rasters that could have been read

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
