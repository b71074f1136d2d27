"""What else the demo's town has on file: an earlier flight, a register of its trees, and its districts."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely

from crownflow.demo.laser import scan
from crownflow.demo.layout import make_scene
from crownflow.demo.scene import Scene, Tree
from crownflow.demo.surfaces import make_surfaces
from crownflow.demo.writing import write_layer, write_points
from crownflow.files import atomic_folder

FILES = {"earlier": "earlier", "register": "register.csv", "zones": "districts.gpkg"}  # by setting
EARLIER_SHIFT = (-1.5, 1.0, 0.4)  # metres east, north and up
REGISTER_SHIFT = (0.8, -0.6)
GROWTH = 0.8  # metres between the flights
PLANTED_BELOW = 9.0  # metres; some trees as low as this were not there yet


def felled_trees(scene: Scene) -> list[Tree]:
    """Street trees that stood in some of today's gaps."""
    return [Tree(pole.x + 1, pole.y, 12.0, 3.4, "Tilia cordata", False, street=True) for pole in scene.poles[::2]]


def planted_trees(scene: Scene) -> list[Tree]:
    return [tree for tree in scene.trees if tree.height < PLANTED_BELOW and not tree.street][::4]


def earlier_scene(scene: Scene) -> Scene:
    planted = planted_trees(scene)
    kept = [replace(tree, height=tree.height - GROWTH) for tree in scene.trees if tree not in planted]
    return replace(scene, trees=kept + felled_trees(scene))


def _write_earlier(folder: Path, scene: Scene) -> None:
    """A sparser scan, a little out of place, and no imagery."""
    then = earlier_scene(scene)
    points = scan(then, make_surfaces(then), pulses_per_m2=4.0)
    for axis, by in zip("xyz", EARLIER_SHIFT):
        points[axis] += by
    write_points(folder / "lidar" / "earlier.laz", points)


def _write_register(path: Path, scene: Scene) -> None:
    """The street trees as they were at the earlier flight, and a field plot in the wood."""
    rng = np.random.default_rng([scene.seed, 5])
    plot = scene.wood.representative_point().buffer(18)
    known = [tree for tree in scene.trees if tree.street or plot.contains(shapely.Point(tree.x, tree.y))]
    with path.open("w", encoding="utf-8", newline="") as out:
        writer = csv.writer(out)
        writer.writerow(["number", "x", "y", "species", "dbh_cm"])
        for number, tree in enumerate(known + felled_trees(scene), 1):
            x, y = np.array([tree.x, tree.y]) + REGISTER_SHIFT + rng.normal(0, 0.3, 2)
            dbh = (0.95 if tree.street else 0.6) * (tree.height * 2 * tree.radius) ** 0.8 * rng.lognormal(0, 0.15)
            writer.writerow([f"{number:04}", f"{x:.2f}", f"{y:.2f}", tree.species, f"{dbh:.1f}"])


def write_history(folder: Path, *, seed: int = 0, side: int = 240) -> None:
    """The FILES that go with `write_demo` of the same seed and side."""
    scene = make_scene(seed=seed, side=side)
    with atomic_folder(folder) as draft:
        _write_earlier(draft / FILES["earlier"], scene)
        _write_register(draft / FILES["register"], scene)
        town = shapely.box(*scene.bounds).difference(scene.wood)
        write_layer(draft / FILES["zones"], "zones", [town, scene.wood], name=["Town", "Wood"])
