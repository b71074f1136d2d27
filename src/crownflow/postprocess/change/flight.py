"""Part of one survey, seen on the grid of a tile that may belong to the other."""

from dataclasses import dataclass, field, replace

import numpy as np

from crownflow.geometry.alignment import Shift
from crownflow.geometry.grid import Bounds, Grid
from crownflow.inventory.nearby import NearbyTrees, canopy_of
from crownflow.inventory.table import Trees
from crownflow.layers.store import UNKNOWN, Layers
from crownflow.postprocess.change.flight_files import FlightFiles
from crownflow.survey.rasters.reading import read_colours
from crownflow.survey.source import IMAGES, touching

FILLS = {"canopy": np.uint8(UNKNOWN), "buildings": np.uint8(0), "count": np.uint8(0)}  # other layers are NaN


class Flight:
    """`shift` moves this survey onto the later one."""

    def __init__(self, files: FlightFiles, shift: Shift = (0.0, 0.0)) -> None:
        self._files, self.shift = files, shift
        self.nearby = NearbyTrees(files.trees, files.extents)

    def own_bounds(self, bounds: Bounds) -> Bounds:
        east, north = self.shift
        return Bounds(bounds.left - east, bounds.bottom - north, bounds.right - east, bounds.top - north)

    def own_grid(self, grid: Grid) -> Grid:
        east, north = (round(metres / grid.pixel) for metres in self.shift)
        return replace(grid, col0=grid.col0 - east, row0=grid.row0 + north)

    def trees_in(self, bounds: Bounds) -> Trees:
        """In their own survey's coordinates."""
        own = self.own_bounds(bounds)
        trees = self.nearby.around(own)
        return trees[own.holds(trees.x, trees.y)]

    def view(self, grid: Grid) -> "View":
        bounds = self.own_grid(grid).bounds
        tiles = [
            batch.layers(tile, folders)
            for batch, folders in zip(self._files.batches, self._files.folders)
            for tile in batch.tiles
            if tile.padded.overlaps(bounds)
        ]
        # Halos agree with their neighbours' cores, so the tile that holds most often spares reading the others.
        return View(self, grid, sorted(tiles, key=lambda layers: -layers.grid.bounds.clip(bounds).area))


@dataclass
class View:
    """Layers are read when they are first asked for."""

    flight: Flight
    grid: Grid
    tiles: list[Layers]
    arrays: dict[str, np.ndarray] = field(default_factory=dict)

    def __contains__(self, name: str) -> bool:
        return any(name in layers for layers in self.tiles)

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self.arrays:
            own, done = self.flight.own_grid(self.grid), np.zeros(self.grid.shape, bool)
            self.arrays[name] = values = np.full(own.shape, FILLS.get(name, np.float32(np.nan)))
            for layers in self.tiles:
                shared = own.overlap(layers.grid)
                if shared and (name in layers or name == "canopy") and not done[own.slices(shared)].all():
                    its = canopy_of(layers, self.flight.nearby) if name == "canopy" else layers[name]
                    np.copyto(
                        values[own.slices(shared)], its[layers.grid.slices(shared)], where=~done[own.slices(shared)]
                    )
                    done[own.slices(shared)] = True
        return self.arrays[name]

    def colours(self, grid: Grid) -> np.ndarray:
        """(4, row, col) red, green, blue and near infrared on any grid, NaN where missing."""
        own = self.flight.own_grid(grid)
        sources = list({source.path: source for layers in self.tiles for source in layers.sources}.values())
        for kind in IMAGES:
            if images := [source for source in touching(sources, own.bounds, kind) if source.bands]:
                return read_colours(images, own, self.tiles[0].frame)
        return np.full((4, *grid.shape), np.nan, np.float32)
