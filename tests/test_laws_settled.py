"""The laws as users meet them: optimised, in float32, on records long enough to settle."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.test_laws import VARIANTS, M, draw, rescaled

pytestmark = [pytest.mark.optimised, pytest.mark.slow]

STEPS, CUT = 4400, 2200


@pytest.mark.parametrize(
    "name", ["filter", "smooth", "gain", "adapt", "two stages", "wiener from P0"]
)
def test_origin_units_order_and_a_cut_change_nothing(name):
    (old, _), rng, variant = draw(0), np.random.default_rng(0), VARIANTS[name]
    y = rng.normal(size=(STEPS, M))
    y[1500:1510] = y[4000:4020, 0] = np.nan  # after the gain has settled
    new, readings, units, origin = rescaled(old, y, rng, decades=2, distance=3)
    with jax.enable_x64(False):
        expected, moved = jax.device_get((variant(old, y), variant(new, readings)))
        assert moved.ok and moved.mean.dtype == np.float32
        assert_allclose(moved.mean / units - origin, expected.mean, 1e-4, 1e-4)
        assert_allclose(moved.cov / units / units[:, None], expected.cov, 1e-4, 1e-5)
        if variant.function in ("filter", "two_stage_filter"):
            first = variant(old, y[:CUT])
            rest = variant._replace(options={})(old, y[CUT:], start=first)
            assert_allclose(rest.mean, expected.mean[CUT:], 1e-4, 1e-5)
            total = first.log_likelihood + rest.log_likelihood
            assert_allclose(total, expected.log_likelihood, 1e-6)
