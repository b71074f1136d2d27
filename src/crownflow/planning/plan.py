"""Which jobs a survey needs, and the little that each is told.

A job's params name only the files that touch its tiles and the settings of its own step, so Snakemake reruns
exactly what a change reaches. Survey files are params with a stamp and not inputs: Snakemake would miss a file that
is replaced by an older one, and would read braces in a name as wildcards.
"""

import hashlib
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from crownflow.config.section import Section
from crownflow.config.settings import Config
from crownflow.detectors.registry import DETECTORS
from crownflow.planning.code_version import code_version
from crownflow.survey.catalogue import Survey
from crownflow.survey.grid import Bounds
from crownflow.survey.source import IMAGES, KINDS, Source
from crownflow.survey.tiling import CONTEXT, Tile, batches

if TYPE_CHECKING:
    from crownflow.planning.learning import Learning

MAX_POINTS_PER_JOB = 20_000_000
TREES_PER_M2 = 0.025  # a dense forest


@dataclass(frozen=True)
class Plan:
    config: Config
    survey: Survey
    detector: str
    reference: Path | None
    scripts: Path
    warnings: list[str] = field(default_factory=list)

    @property
    def detectors(self) -> list[str]:
        """All that this run may be asked for."""
        return list(dict.fromkeys([self.detector, *(self.config.detectors or [])]))

    def is_own_model(self, folder: Path | None) -> bool:
        """A pinned model may be this run's own model/ folder, which no rule may then claim as its output."""
        return folder is not None and folder.resolve() == Path(self.config.results, "model").resolve()

    @cached_property
    def learning(self) -> "Learning":
        from crownflow.planning.learning import Learning

        return Learning(self)

    @cached_property
    def batches(self) -> dict[str, list[Tile]]:
        return batches(self.survey.footprints, self.config.tile_size, self.config.tiles_per_job)

    @cached_property
    def tiles(self) -> list[Tile]:
        return [tile for tiles in self.batches.values() for tile in tiles]

    @cached_property
    def _near(self) -> dict[str, list[Source]]:
        """The files within reach of each batch."""
        import shapely

        sources = self.survey.sources
        names = [name for name, tiles in self.batches.items() for _ in tiles]
        reaches = shapely.box(*zip(*(tile.padded.buffer(CONTEXT - 1e-3) for tile in self.tiles)))
        found = shapely.STRtree(shapely.box(*zip(*(source.bounds for source in sources)))).query(reaches)
        near = defaultdict(set)
        for tile, source in found.T.tolist():
            near[names[tile]].add(source)
        return {name: [sources[index] for index in sorted(near[name])] for name in self.batches}

    def near(self, batch: str, *kinds: str) -> list[Source]:
        return [source for source in self._near[batch] if source.kind in kinds]

    @cached_property
    def lidar_groups(self) -> dict[str, list[Source]]:
        """Files share a job when they feed the same batches, so that sharing never widens a rerun."""
        fed, sources = defaultdict(list), {}
        for batch in self.batches:
            for source in self.near(batch, "lidar"):
                fed[source.path].append(batch)
                sources[source.path] = source
        most = MAX_POINTS_PER_JOB * max(1, round(max(map(self._area_of, self.batches)) / self.config.tile_size**2))
        groups: dict[tuple[str, ...], list[list[Source]]] = defaultdict(lambda: [[]])
        for path, source in sorted(sources.items()):
            parts = groups[tuple(fed[path])]
            if parts[-1] and sum(other.count for other in parts[-1]) + source.count > most:
                parts.append([])
            parts[-1].append(source)
        return {hashlib.sha256(part[0].path.encode()).hexdigest()[:12]: part for p in groups.values() for part in p}

    @cached_property
    def _group_of(self) -> dict[str, str]:
        return {source.path: name for name, group in self.lidar_groups.items() for source in group}

    def groups_for(self, batch: str) -> list[str]:
        return sorted({self._group_of[source.path] for source in self.near(batch, "lidar")})

    @property
    def images(self) -> list[Source]:
        return [source for source in self.survey.of(*IMAGES) if source.bands]

    @property
    def rasters(self) -> list[str]:
        """The layers that get a VRT."""
        kind = self.survey.height_kind
        names = ["dtm", "dsm"] if kind in ("lidar", "dsm") or (kind and self.survey.of("dtm")) else []
        names += ["nhm", "chm"] if kind else []
        names += ["ndvi" if "nir" in self.survey.colours else "greenness", "shadow"] if self.images else []
        return [*names, "vegetation", *self.detected_rasters]

    @property
    def detected_rasters(self) -> tuple[str, ...]:
        return DETECTORS[self.detector].rasters

    def job(
        self,
        script: str,
        *,
        tiles: Iterable[Tile] = (),
        sources: Iterable[Source] = (),
        modules: Iterable[str] = (),
        **more: Any,
    ) -> dict[str, Any]:
        """One dict of built-in types: Snakemake compares separate params without their names."""
        return {
            "code": code_version(self.scripts / f"{script}.py", *modules),
            "frame": [self.survey.frame.crs, self.survey.frame.unit],
            "pixel": self.config.height.pixel,
            "tiles": [tile.plain() for tile in tiles],
            "sources": [source.plain() for source in sources],
        } | {key: value.model_dump() if isinstance(value, Section) else value for key, value in more.items()}

    def tile_job(self, script: str, batch: str, kinds: Iterable[str] = KINDS, **more: Any) -> dict[str, Any]:
        return self.job(script, tiles=self.batches[batch], sources=self.near(batch, *kinds), **more)

    @cached_property
    def area(self) -> float:
        return sum(tile.core.area for tile in self.tiles)

    def _area_of(self, batch: str) -> float:
        return sum(tile.core.area for tile in self.batches[batch])

    def minutes(self, batch: str, per_km2: float) -> int:
        return 10 + round(per_km2 * self._area_of(batch) / 1e6)

    def threads(self, batch: str, cores: int) -> int:
        """The batch's share of the cores, so that a survey of one tile uses them too."""
        return max(1, min(8, round(cores * self._area_of(batch) / self.area)))

    def decoding_threads(self, group: str) -> int:
        """A very large file would keep all tiles waiting for one core."""
        return max(1, min(5, max(source.count for source in self.lidar_groups[group]) // MAX_POINTS_PER_JOB))

    def memory(self, batch: str, bytes_per_cell: int, base: int = 800) -> int:
        """Megabytes for a job on the largest tile of a batch."""
        area = max(Bounds.buffer(tile.padded, CONTEXT).area for tile in self.batches[batch])
        return base + round(area / self.config.height.pixel**2 * bytes_per_cell / 1e6)

    def survey_memory(self, bytes_per_tree: int, base: int) -> int:
        """Megabytes for a job that holds a little of every tree."""
        return base + round(self.area * TREES_PER_M2 * bytes_per_tree / 1e6)
