import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from crownflow.geometry.filters import blur


@pytest.mark.parametrize("sigma", [0.1, 0.6, 2.5, 12])
@pytest.mark.parametrize("shape", [(1, 1), (3, 40), (25, 18)])
def test_it_is_scipys_blur(sigma, shape):
    plane = np.random.default_rng(0).random(shape, np.float32)
    expected = gaussian_filter(plane, sigma, mode="nearest", radius=max(1, round(3 * sigma)))
    np.testing.assert_allclose(blur(plane, sigma), expected, atol=1e-5)
