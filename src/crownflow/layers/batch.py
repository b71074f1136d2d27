"""The tiles of one job."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from crownflow.files import PathLike
from crownflow.geometry.tiling import Tile
from crownflow.layers.store import Layers
from crownflow.survey.frame import Frame
from crownflow.survey.source import Source


@dataclass(frozen=True)
class Batch:
    tiles: list[Tile]
    sources: list[Source]  # the survey's files within their reach, of the kinds that the job reads
    frame: Frame
    pixel: float  # metres, of the layers

    def layers(self, tile: Tile, folders: Iterable[PathLike]) -> Layers:
        """`folders` are those into which earlier steps wrote this batch's layers."""
        return Layers.of_tile(tile, folders, self.sources, self.frame, self.pixel)

    def all_layers(self, folders: list[PathLike]) -> Iterator[Layers]:
        return (self.layers(tile, folders) for tile in self.tiles)


def layers_of_batches(batches: Sequence[Batch], *steps: Sequence[PathLike]) -> Iterator[Layers]:
    """Tile by tile. Each of the `steps` has a folder for every batch, or none at all."""
    for index, batch in enumerate(batches):
        yield from batch.all_layers([folders[index] for folders in steps if folders])
