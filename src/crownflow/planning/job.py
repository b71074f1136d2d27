"""The script's side of a job: its params unpacked, its output in its log, and its errors without a traceback."""

import ctypes
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from crownflow.files import read_json
from crownflow.inventory.table import Trees
from crownflow.planning.failures import ERROR_MARK, cause_of
from crownflow.planning.terminal import STATUS, marked
from crownflow.survey.frame import Frame
from crownflow.survey.grid import Bounds
from crownflow.survey.source import Source
from crownflow.survey.tiling import Tile
from crownflow.usage import usage_line

if TYPE_CHECKING:
    from crownflow.config.section import Section
    from crownflow.layers.store import Layers

WINDOW_MARGIN = 20.0  # metres
S = TypeVar("S", bound="Section")


@dataclass(frozen=True)
class Job:
    params: dict[str, Any]
    terminal: int = -1  # the descriptor that was stderr before the log took its place

    def __getitem__(self, key: str) -> Any:
        return self.params[key]

    @property
    def frame(self) -> Frame:
        return Frame(*self["frame"])

    @property
    def tiles(self) -> list[Tile]:
        return [Tile.from_plain(plain) for plain in self["tiles"]]

    @property
    def sources(self) -> list[Source]:
        return [Source.from_plain(plain) for plain in self["sources"]]

    def settings(self, section: type[S], key: str = "settings") -> S:
        """The plan has checked them, so they are not checked again."""
        return section.model_construct(**self[key])

    def layers(self, tile: Tile, folders: list[str]) -> "Layers":
        from crownflow.layers.store import Layers

        return Layers.of_tile(tile, folders, self.sources, self.frame, self["pixel"])

    def trees(self, folders: list[str], detect: Callable[["Layers"], Trees]) -> Trees:
        """Each tile keeps the trees whose point lies in its core."""
        found = ((tile, detect(self.layers(tile, folders))) for tile in self.tiles)
        return Trees.join([trees[tile.core.holds(trees.x, trees.y)] for tile, trees in found])

    def progress(self, line: str) -> None:
        """For the log, and for whoever watches the run."""
        print(line, flush=True)
        with suppress(OSError):
            os.write(self.terminal, marked(line, STATUS).encode())

    def windows(self, folders: list[str]) -> Iterator[tuple["Layers", Bounds, int]]:
        """The layers around each training window, the window, and the number of its plot."""
        for index, rows in groupby(sorted(self["windows"]), key=lambda row: row[0]):
            layers = self.layers(self.tiles[index], folders)
            for _, plot, *bounds in rows:
                yield layers.around(Bounds(*bounds), WINDOW_MARGIN), Bounds(*bounds), plot

    def shift(self, measured: list[str]) -> tuple[float, float]:
        """From the height data to the image: as measured in this run, or as the pinned model has it."""
        east, north = read_json(measured[0])["applied_m"] if measured else self["shift"]
        return east, north


def keep_freed_memory() -> None:
    """glibc hands each large array back to the kernel, which then clears every page again for the next."""
    trim_threshold, mmap_threshold = -1, -3
    with suppress(OSError, AttributeError, TypeError):
        for option in (trim_threshold, mmap_threshold):
            ctypes.CDLL(None).mallopt(option, 256 << 20)


@contextmanager
def running(snakemake: Any) -> Iterator[Job]:
    terminal = os.dup(sys.stderr.fileno())
    with Path(snakemake.log[0]).open("w", encoding="utf-8") as log:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(log.fileno(), stream.fileno())
    os.environ.setdefault("GOMP_SPINCOUNT", "10000")  # on a busy machine, long spins stall the thread they wait for
    keep_freed_memory()
    started = time.monotonic()
    try:
        yield Job(snakemake.params.job, terminal)
        print(usage_line(time.monotonic() - started))
    except Exception as error:
        print(ERROR_MARK + cause_of(error), file=sys.stderr)
        sys.exit(1)
