"""Keeping the masks that a detector makes beside its trees."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from crownflow.files import atomic_folder, write_json
from crownflow.geometry.grid import Grid
from crownflow.geometry.tiling import Tile
from crownflow.inventory.table import Trees
from crownflow.layers.store import UNKNOWN, Layers, write_layers


@contextmanager
def detected_masks(
    folders: Sequence[str], names: Sequence[str], tiles: Sequence[Tile]
) -> Iterator[Callable[[Trees, Layers], Trees]]:
    """Yields a function that writes a tile's masks into the one folder, if any, and hands its trees on.

    cover.json gets the square metres that each mask knows and covers.
    """
    if not folders:
        yield lambda trees, layers: trees
        return
    by_core, cover = {tile.core: tile for tile in tiles}, {name: {"known": 0.0, "covered": 0.0} for name in names}

    def keep(trees: Trees, layers: Layers) -> Trees:
        grid, tile = layers.grid, by_core[layers.core or layers.grid.bounds]
        write_layers(folder, tile, {name: layers[name] for name in names}, layers.frame, grid.pixel)
        for name in names:
            core = layers[name][grid.slices(Grid.covering(tile.core, grid.pixel))]
            cover[name]["known"] += np.count_nonzero(core != UNKNOWN) * grid.pixel**2
            cover[name]["covered"] += np.count_nonzero(core == 1) * grid.pixel**2
        return trees

    with atomic_folder(folders[0]) as folder:
        yield keep
        write_json(folder / "cover.json", cover)
