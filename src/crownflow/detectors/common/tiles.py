"""Running a detector over the tiles of a job."""

from collections.abc import Callable

from crownflow.files import PathLike
from crownflow.inventory.table import Trees
from crownflow.layers.batch import Batch
from crownflow.layers.store import Layers


def detect_in_tiles(batch: Batch, folders: list[PathLike], detect: Callable[[Layers], Trees]) -> Trees:
    """Each tile keeps the trees whose point lies in its core."""
    parts = []
    for tile in batch.tiles:
        trees = detect(batch.layers(tile, folders))
        parts.append(trees[tile.core.holds(trees.x, trees.y)])
    return Trees.join(parts)
