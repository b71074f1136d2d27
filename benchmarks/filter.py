"""How many roofs the filter removes and how many trees it keeps, against the surveys' own LiDAR classes."""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import ndimage
from surveys import NEEDED, parser, share

from crownflow.config.loading import load_config
from crownflow.geometry.grid import Bounds, Grid
from crownflow.inventory.table import Trees
from crownflow.layers.height import from_surface, height_layers
from crownflow.layers.masks import mask_layers
from crownflow.layers.point_grids import BUILDING_CLASS, read_point_grids, reduce_lidar
from crownflow.layers.roofs import split_share
from crownflow.layers.settings import Height, Masks
from crownflow.layers.store import Layers
from crownflow.learning.model import SHIPPED
from crownflow.postprocess.roof_filter.examples import Examples, candidates, find_examples
from crownflow.postprocess.roof_filter.prediction import predictor_from, probabilities
from crownflow.postprocess.roof_filter.training import train_filter
from crownflow.postprocess.settings import CnnFilter
from crownflow.survey.catalogue import open_survey

TREE_CLASS = {"delft": 1, "lidarhd": 5}
HELD_OUT = 3  # as in recipe/train_filter.py


@dataclass
class Site:
    """One tile's layers as the workflow makes them with class 6 hidden, and the truth beside them."""

    layers: Layers
    roof: np.ndarray
    tree: np.ndarray


def _masked(layers: Layers, arrays: dict[str, np.ndarray], *, ready_chm: bool = False) -> Layers:
    made = replace(layers, arrays=arrays)
    made.arrays |= mask_layers(made, {}, Masks(building_class=False), ready_chm=ready_chm)
    return made


def open_layers(folder: Path, *, held_out: bool = False) -> Iterator[tuple[Layers, np.ndarray]]:
    """The whole survey, or each plot that the shipped weights never saw, with its highest returns. No imagery."""
    survey = open_survey(load_config({"data": folder} | NEEDED.get(folder.name, {})))
    heights = sorted(survey.of(survey.height_kind), key=lambda source: source.path)
    for sources in [[source] for source in heights[::HELD_OUT]] if held_out else [heights]:
        grid = Grid.covering(Bounds.around(source.bounds for source in sources).snap(1), 0.5)
        with tempfile.TemporaryDirectory() as scratch:
            points = Path(scratch, "points.zip")
            reduce_lidar([source for source in sources if source.kind == "lidar"], survey.frame, 0.5, points)
            arrays = height_layers(grid.bounds, sources, survey.frame, Height(), point_grids=[points])
            top = read_point_grids([points], grid).top
        empty = Layers(grid, sources=sources + survey.of("buildings", "roads"), frame=survey.frame)
        yield _masked(empty, arrays, ready_chm=survey.height_kind == "chm"), top


def open_town(folder: Path) -> tuple[Site, Site]:
    """From the points, and from only a DSM and a DTM that are made of them."""
    ((layers, top),) = open_layers(folder)
    raised, classes = (layers["count"] > 0) & (layers["nhm"] > 2), layers["top_class"]

    def mostly(code: int) -> np.ndarray:
        return ndimage.uniform_filter(np.where(classes == code, 1.0, -1.0) * raised, 3) > 1e-6

    roof, tree = mostly(BUILDING_CLASS), mostly(TREE_CLASS[folder.name]) & (layers["nhm"] > 3)
    if TREE_CLASS[folder.name] == 1:
        tree &= split_share(layers["count"], layers["split"], layers.grid) > 0.5
    surface = _masked(layers, from_surface(top, layers.grid, Height(), layers["dtm"]))
    return Site(layers, roof, tree), Site(surface, roof, tree)


def matched(layers: Layers) -> Layers:
    """As smooth as from image matching: gaps of 1 m closed, and blurred by 0.4 m."""
    nhm = ndimage.gaussian_filter(ndimage.grey_closing(np.nan_to_num(layers["nhm"]), 3), 0.8)
    return _masked(replace(layers, sources=[]), {"nhm": nhm})


def show_closed_forest(folder: Path) -> None:
    """A canopy model that the weights never saw, read as a surface model."""
    ((layers, _),) = open_layers(folder)
    as_surface = Layers(layers.grid, {"nhm": layers["nhm"]})
    for kind, surface in (("DSM", as_surface), ("matched", matched(as_surface))):
        trees = candidates(surface)
        print(f"{folder.name}, {kind}: keeps {share(~rejects(surface, trees, SHIPPED))} of {len(trees)}")


def trained(site: Site, folder: Path, **settings: object) -> Path:
    config = CnnFilter(**settings)
    examples = Examples.join([find_examples(site.layers, building_class=False, road_reach=config.road_reach)])
    train_filter(examples, config, folder, report=lambda line: None)
    return folder


def rejects(layers: Layers, trees: Trees, model: Path, *, everywhere: bool = False) -> np.ndarray:
    return probabilities(layers, trees, predictor_from(model), everywhere=everywhere) < CnnFilter().threshold


def outcome(site: Site, model: Path, surface: str = "nhm") -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For the detections outside the footprints: on a roof, on a tree, and rejected."""
    trees = candidates(site.layers, (surface,))
    trees = trees[site.layers.at("footprints", trees.x, trees.y) != 1]
    cells = site.layers.grid.row_col(trees.x, trees.y)
    return site.roof[cells], site.tree[cells], rejects(site.layers, trees, model)


def show(label: str, site: Site, model: Path) -> None:
    roof, tree, gone = outcome(site, model)
    print(f"{label}: removes {share(gone[roof])} of {roof.sum()} on roofs, keeps {share(~gone[tree])} of {tree.sum()}")
    roof, tree, gone = outcome(site, model, "chm")
    print(
        f"  after the masks: on roofs {share(roof)} -> {share(roof[~gone])}, keeps {share(~gone[tree])} of {tree.sum()}"
    )


def main() -> None:
    arguments = parser(__doc__).parse_args()
    data, work = arguments.data, arguments.work
    for name in TREE_CLASS:
        for kind, site in zip(("points", "DSM"), open_town(data / name)):
            show(f"{name}, {kind}, shipped", site, SHIPPED)
            if "footprints" in site.layers:
                show(f"{name}, {kind}, trained", site, trained(site, work / f"filter-{kind}"))
            if "footprints" in site.layers and kind == "DSM":
                show(f"{name}, {kind}, road_reach=0", site, trained(site, work / "filter-roads", road_reach=0))
                show(f"{name}, {kind}, channels=height", site, trained(site, work / "filter-paper", channels="height"))
        show(f"{name}, matched, shipped", replace(site, layers=matched(site.layers)), SHIPPED)
    show_closed_forest(data / "luquillo")
    for name in ("teak", "osbs", "mlbs"):
        counts = np.zeros(4, int)
        for layers, _ in open_layers(data / name, held_out=True):
            trees, bare = candidates(layers, ("chm",)), _masked(replace(layers, sources=[]), {"nhm": layers["nhm"]})
            gone = rejects(layers, trees, SHIPPED), rejects(layers, trees, SHIPPED, everywhere=True)
            counts += [len(trees), *(np.sum(~these) for these in (*gone, rejects(bare, trees, SHIPPED)))]
        print("{}: {} trees; {} with auto, {} with on, {} with auto on a DSM".format(name, *counts))


if __name__ == "__main__":
    main()
