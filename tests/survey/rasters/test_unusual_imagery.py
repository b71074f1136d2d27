"""Dark, grey and coarse imagery."""

import numpy as np
import pytest
from raster_scenes import CHM, GRID, PHOTO, RGB, colours_of, left_out, save, survey_of

from crownflow.errors import SurveyError
from crownflow.layers.indices import survey_indices

LINEAR = (PHOTO / 255) ** 2.2
GREY = RGB.mean(axis=0).astype(np.uint8)
NAMED = {"photometric": "RGB", "alpha": "UNSPECIFIED"}


@pytest.mark.parametrize(
    "values",
    [
        np.float32(LINEAR * 0.25),
        np.float32(LINEAR * 0.02),
        np.uint16(LINEAR * 3000),
        np.float32(PHOTO / 1000),
        PHOTO // 5,
    ],
    ids=["reflectance", "radiance", "times 10,000", "underexposed floats", "underexposed bytes"],
)
def test_a_dark_image_looks_like_the_photo(tmp_path, values):
    save(tmp_path / "imagery/a.tif", values[:3], **NAMED)
    survey = survey_of(tmp_path)
    assert abs(colours_of(survey)[:3] - RGB / 255).mean() < 0.06
    assert "brightened" in " ".join(survey.notes)
    assert abs(colours_of(survey_of(tmp_path, brighten=False))[:3] - RGB / 255).mean() > 0.25


def test_tiles_share_one_exposure(tmp_path):
    for number, light in enumerate((0.1, 0.2, 0.3)):
        save(tmp_path / f"imagery/{number}.tif", np.float32(LINEAR * light), east=60 * number, **NAMED)
    (exposure,) = {source.exposure for source in survey_of(tmp_path).sources}
    assert exposure.visible == pytest.approx(0.2, rel=0.4)


def test_ndvi_stays_that_of_the_reflectance_and_infrared_is_not_burnt_out(tmp_path):
    red, _, _, nir = values = np.float32(LINEAR * np.reshape([0.15, 0.15, 0.15, 0.7], (4, 1, 1)))
    survey = survey_of(save(tmp_path / "imagery/a.tif", values, **NAMED).parents[1])
    np.testing.assert_allclose(
        survey_indices(survey.sources, GRID, survey.frame)["ndvi"], (nir - red) / (nir + red), atol=1e-5
    )
    assert (colours_of(survey)[3] == 1).mean() < 0.05


@pytest.mark.parametrize(
    "values",
    [
        GREY,
        GREY * np.uint16(257),
        np.stack([GREY] * 3),
        np.uint8(GREY * np.reshape([1.1, 1, 0.8], (3, 1, 1)).clip(0, 254 / GREY.max())),
    ],
    ids=["one band", "16 bits", "as rgb", "sepia"],
)
def test_a_grey_photo_is_three_equal_bands_with_a_warning(tmp_path, values):
    survey = survey_of(save(tmp_path / "imagery/a.tif", values).parents[1])
    np.testing.assert_allclose(colours_of(survey)[:3], [GREY / 255] * 3, atol=1e-5)
    assert "a.tif: It is grey" in survey.notes[0]


def test_colour_wins_over_grey_and_an_index_is_no_photo(tmp_path):
    save(tmp_path / "imagery/a.tif", GREY), save(tmp_path / "imagery/b.tif", RGB)
    save(tmp_path / "imagery/b_nir.tif", PHOTO[3]), save(tmp_path / "imagery/a_ndvi.tif", np.float32(CHM / 30))
    np.testing.assert_allclose(colours_of(survey := survey_of(tmp_path)), PHOTO / 255, atol=1e-6)
    assert left_out(survey) == {"a_ndvi.tif": False}


def test_heights_are_no_grey_photo(tmp_path):
    with pytest.raises(SurveyError, match=r"a\.tif.*move a height raster"):
        survey_of(save(tmp_path / "imagery/a.tif", CHM).parents[1])


def test_satellite_pixels_are_refused_or_left_out(tmp_path):
    save(tmp_path / "imagery/a.tif", RGB, pixel=3)
    with pytest.raises(SurveyError, match=r"a\.tif: its pixels are 3 m wide"):
        survey_of(tmp_path)
    save(tmp_path / "chm/b.tif", CHM)
    assert left_out(survey_of(tmp_path)) == {"a.tif": True}
