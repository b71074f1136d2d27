"""What the plan tells a comparison. It imports little, since the rules need it."""

from dataclasses import dataclass

from crownflow.geometry.grid import Bounds
from crownflow.layers.store import Batch


@dataclass(frozen=True)
class FlightFiles:
    """What a job is told of some batches of one survey."""

    batches: list[Batch]
    folders: list[list[str]]  # of each batch's layers
    trees: list[str]  # of the batches around them too
    extents: list[list[float]]  # of those

    @property
    def pixel(self) -> float:
        return self.batches[0].pixel

    @property
    def cores(self) -> list[Bounds]:
        return [tile.core for batch in self.batches for tile in batch.tiles]

    @property
    def paths(self) -> list[str]:
        return [*(folder for folders in self.folders for folder in folders), *self.trees]
