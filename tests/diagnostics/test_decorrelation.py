"""The order of correlated sensors changes no alarm and no diagnosis."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kfjax as kf

R = np.array([[1, 0.8, 0.3], [0.8, 1, 0.5], [0.3, 0.5, 2]])
MODEL = kf.Model(A=0.9, C=[[1], [1], [2]], Q=0.3, R=R, P0=1)
ORDER = np.array([2, 0, 1])


def record(steps=300):
    """With gaps, and a second sensor that is noisier than the model says."""
    rng = np.random.default_rng(0)
    y = np.array(kf.simulate(MODEL, jax.random.key(0), steps).y)
    y[:, 1] += 2 * rng.normal(size=steps)
    y[1:][rng.random((steps - 1, 3)) < 0.1] = np.nan
    return y


def reordered(model):
    return model.replace(C=model.C[ORDER], R=R[ORDER][:, ORDER])


@pytest.mark.parametrize("diffuse", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_order_of_sensors_changes_nothing(diffuse):
    model, y = MODEL.replace(diffuse=diffuse), record()
    cases = (model, y), (reordered(model), y[:, ORDER])
    one, other = (kf.detect_changes(*case) for case in cases)
    assert_allclose(other.statistic, one.statistic, 1e-9)
    assert_array_equal(ORDER[np.asarray(other.channel)][1:], one.channel[1:])
    one, other = (kf.diagnose(kf.filter(*case)) for case in cases)
    for name in "variance", "whiteness", "drift", "bias":
        assert_allclose(getattr(other, name).value, getattr(one, name).value[ORDER], 1e-8)
    assert_allclose(other.outliers.value, one.outliers.value)
    assert "R[1, 1]" in one.verdict and other.verdict == one.verdict.replace("[1, 1]", "[2, 2]")


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.0, 1.0])
def test_a_traced_statistic_is_the_same_and_has_a_gradient(share):
    y = record(40)

    def total(s):
        model = MODEL.replace(C=s * MODEL.C, R=s * R + (1 - s) * np.eye(3))
        return kf.detect_changes(model, y).statistic.sum()

    expected = total(share), (total(share + 1e-6) - total(share - 1e-6)) / 2e-6
    assert_allclose(jax.jit(jax.value_and_grad(total))(share), expected, 1e-6)
