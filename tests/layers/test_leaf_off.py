"""Imagery without green crowns does not erase the canopy of a surface model."""

import numpy as np
import pytest
from raster_scenes import save

from crownflow.config.loading import load_config
from crownflow.errors import collecting
from crownflow.geometry.grid import Bounds, Grid
from crownflow.layers.indices import fit_thresholds
from crownflow.layers.masks import mask_layers
from crownflow.layers.store import Layers
from crownflow.survey.catalogue import open_survey

ROWS, COLS = np.indices((120, 120))
WOOD, ROOF = COLS < 60, (COLS > 75) & (COLS < 105) & (ROWS > 20) & (ROWS < 100)
CROWNS = 15 + 2 * np.sin(ROWS / 3) * np.sin(COLS / 3) + np.random.default_rng(0).normal(0, 0.3, ROWS.shape)
HEIGHTS = np.float32(WOOD * CROWNS + ROOF * (9 - 0.2 * abs(COLS - 90)))
GREEN, BROWN, PAVED = ([70, 110, 60, 200], [110, 95, 80, 100], [150, 140, 140, 130])


def canopy(folder, crowns, bands):
    image = np.where(WOOD, np.reshape(crowns, (4, 1, 1)), np.reshape(PAVED, (4, 1, 1)))[bands]
    image = image + np.random.default_rng(1).integers(0, 4, image.shape)
    save(folder / "imagery/a.tif", image.astype(np.uint8), pixel=0.5)
    survey = open_survey(load_config({"data": folder}))
    grid = Grid.covering(Bounds(*survey.sources[0].bounds), 0.5)
    layers = Layers(grid, {"nhm": HEIGHTS}, sources=survey.sources, frame=survey.frame)
    with collecting() as raised:
        masks = mask_layers(layers, fit_thresholds(survey.sources, survey.frame, 0.5), load_config({}).masks)
    return masks["chm"] > 0, raised


@pytest.mark.parametrize("bands", [[0, 1, 2, 3], [0, 1, 2]], ids=["ndvi", "greenness"])
@pytest.mark.parametrize("crowns", [GREEN, BROWN], ids=["summer", "winter"])
def test_the_wood_stays_and_the_roof_goes(tmp_path, crowns, bands):
    kept, raised = canopy(tmp_path, crowns, bands)
    assert kept[WOOD].mean() > 0.98 and kept[ROOF].mean() < 0.05
    assert ["leaf-off" in str(warning) for warning in raised] == [True] * (crowns == BROWN)


def test_a_grey_photo_erases_nothing(tmp_path):
    assert canopy(tmp_path, GREEN, [1])[0][WOOD].all()
