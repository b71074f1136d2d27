"""Whether the tile size changes the trees of a survey."""

import argparse
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree
from surveys import run

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("survey", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--detector", default="maxima")
    arguments = parser.parse_args()
    settings = {"detector": arguments.detector, "filter": "off", "model": "shipped"}
    small, large = (
        run(arguments.survey.resolve(), arguments.work.resolve() / str(size), tile_size=size, **settings).trees
        for size in (250, 1000)
    )
    distance, partner = KDTree(np.c_[large.x, large.y]).query(np.c_[small.x, small.y])
    same = (distance < 0.01) & (abs(small.diameter - large.diameter[partner]) < 0.01)
    twice = sum(len(trees) - len(set(trees.tree_id)) for trees in (small, large))
    print(f"{len(small)} and {len(large)} trees; {same.sum() / max(len(small), len(large)):.3%} alike; {twice} twice")
