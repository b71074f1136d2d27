import numpy as np
import pytest

from crownflow.detectors.fusion.outlines import segments

ROWS, COLS = np.mgrid[:80, :120] + 0.5
GREEN, OLIVE, PAVEMENT = (0.15, 0.35, 0.12), (0.45, 0.5, 0.15), (0.6, 0.6, 0.62)


def scene(kind, *crowns):
    values = np.full((5, *ROWS.shape), np.nan, np.float32)
    if kind == "image":
        values[:3] = np.array(PAVEMENT)[:, None, None]
        for mask, colour, _ in crowns:
            values[:3, mask] = np.array(colour)[:, None]
    else:
        values[4] = sum(mask * height for mask, _, height in crowns)
    return values


def iou(first, second):
    return (first & second).sum() / (first | second).sum()


@pytest.mark.parametrize("kind", ["image", "height"])
def test_an_outline_follows_the_crown_more_closely_than_the_ellipse_in_its_box(kind):
    reach, angle = np.hypot(ROWS - 40, COLS - 60), np.arctan2(ROWS - 40, COLS - 60)
    crown = reach < 26 + 4 * np.cos(4 * angle)
    found = segments(np.array([[30, 10, 90, 70]]), scene(kind, (crown, GREEN, 15)), 0.2) == 0
    assert iou(found, crown) > iou(reach < 30, crown) + 0.08


@pytest.mark.parametrize("kind", ["image", "height"])
def test_the_border_of_two_crowns_lies_where_they_meet(kind):
    upper = np.hypot(ROWS - 40, COLS - 42) < 26
    lower = (np.hypot(ROWS - 40, COLS - 78) < 26) & ~upper
    values = scene(kind, (upper, OLIVE, 22), (lower, GREEN, 9))
    owner = segments(np.array([[16, 14, 68, 66], [52, 14, 104, 66]]), values, 0.2)
    assert np.nonzero(owner[40] == 0)[0].max() >= 62  # halfway between the centres, it would be 59


def test_a_crown_stays_near_its_box_and_on_the_data():
    rng = np.random.default_rng(0)
    values = rng.random((5, *ROWS.shape), np.float32)
    values[:, :, 100:] = np.nan
    corners = rng.uniform(-10, 110, (40, 2))
    boxes = np.hstack([corners, corners + rng.uniform(2, 40, (40, 2))])
    owner = segments(boxes, values, 0.2)
    left, top, right, bottom = boxes[owner[owner >= 0]].T
    rows, cols = ROWS[owner >= 0], COLS[owner >= 0]
    assert len(rows) > 1000 and cols.max() < 100
    assert np.hypot((2 * cols - left - right) / (right - left), (2 * rows - top - bottom) / (bottom - top)).max() < 1.36
