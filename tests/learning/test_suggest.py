import numpy as np
import pytest
import shapely

from crownflow.cli import main
from crownflow.config.loading import load_config
from crownflow.errors import SurveyError
from crownflow.learning.gist import ORIENTATIONS, SCALES, choose, gist
from crownflow.learning.suggest import typical_patches
from crownflow.survey.catalogue import open_survey


def test_gist_peaks_at_the_scale_and_orientation_of_stripes():
    rows, cols = np.indices((64, 64))
    for stripes, expected in ((0.3 * cols, (0, 0)), (0.075 * rows, (2, ORIENTATIONS // 2))):
        energy = gist(0.5 + 0.2 * np.sin(2 * np.pi * stripes)).reshape(SCALES, ORIENTATIONS, 16).sum(axis=2)
        assert np.unravel_index(energy.argmax(), energy.shape) == expected
    assert not gist(np.full((9, 9), np.nan)).any()


def test_each_kind_is_chosen_however_rare_and_two_levels_share_by_size():
    random, kind = np.random.default_rng(0), np.repeat([0, 1, 2], [120, 60, 2])
    descriptors = random.normal(size=(3, 512))[kind] + 0.05 * random.normal(size=(len(kind), 512))
    assert sorted(kind[choose(descriptors, 3, 0)[0]]) == [0, 1, 2]
    rows, cluster = choose(descriptors, 10, 0, clusters=3)
    assert np.bincount(kind[rows]).tolist() == [6, 3, 1]
    assert len(set(zip(cluster, kind[rows]))) == 3


def test_equal_patches_are_not_chosen_twice():
    assert sorted(choose(np.zeros((4, 512)), 9, 0, clusters=2)[0]) == [0, 1, 2, 3]


def test_labelled_ground_is_not_suggested_again(small_demo):
    survey = open_survey(load_config({"data": small_demo}))
    first = shapely.box(*zip(*typical_patches(survey, 3, 40)))
    (last,) = typical_patches(survey, 3, 40, labelled=first)
    assert shapely.union_all([*first, shapely.box(*last)]).area == pytest.approx(80**2, rel=0.01)
    with pytest.raises(SurveyError, match="still unlabelled"):
        typical_patches(survey, 1, 80, labelled=first)


def test_bad_requests_get_one_message(small_demo, tmp_path, capsys):
    (tmp_path / "mine.gpkg").write_text("corrections")
    (tmp_path / "trees.gpkg").write_text("broken")
    for flags, message in [
        (["--count", 0], "at least 1"),
        (["--size", "nan"], "10 to 500"),
        (["--output", tmp_path / "mine.gpkg"], "is taken"),
        (["--output", small_demo / "mine.gpkg"], "only read"),
        ([], "cannot be read"),
    ]:
        assert main(["suggest", str(small_demo), "--results", str(tmp_path), *map(str, flags)]) == 1
        assert message in capsys.readouterr().err
    assert (tmp_path / "mine.gpkg").read_text() == "corrections"
