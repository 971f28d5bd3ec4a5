"""Fits under jit, vmap and grad, against plain fits of each member."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kfjax as kf
from kfjax.__main__ import FLOW

pytestmark = pytest.mark.filterwarnings("ignore:The fit")

LEVEL = kf.Model(A=1, C=1, Q=1, R=1, P0=1e9)


def member(fits, i):
    return jax.tree.map(lambda leaf: leaf[i], fits)


@pytest.mark.slow
def test_each_record_and_start_is_fitted_as_it_would_be_alone(compilations):
    gappy = np.where(np.arange(100) % 7, FLOW, np.nan)
    ys = np.stack([FLOW / 1e3, gappy, np.tile([1.0, -1], 50), np.ones(100), FLOW, FLOW * np.inf])
    starts = np.array([1, 0, 1, 1, 1e12, 1])
    fit = jax.vmap(lambda y, Q: kf.fit(LEVEL.replace(Q=Q), y, method="sqrt"))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        fits = fit(ys, starts)
        errors, aic = fits.standard_errors(), fits.aic
        with compilations() as compiled:
            blank = fit(ys * np.nan, starts)
        assert not compiled
    assert_array_equal([fits.status, blank.status], [[0, 0, 0, 7, 0, 4], [6] * 6])
    assert_array_equal(fits.converged, [True, True, True, False, True, False])
    for i in (0, 1, 2, 4):
        alone = kf.fit(LEVEL.replace(Q=starts[i]), ys[i], method="sqrt")
        assert fits.steps[i] == alone.steps
        history = fits.history[i, : alone.steps + 1]
        if starts[i] < 1e12:
            assert_allclose(history, alone.history, 1e-12)
        else:  # its path crosses a plateau, where a step magnifies round-off, and then rejoins
            assert_allclose(history[:12], alone.history[:12], 1e-12)
            assert_allclose(history - alone.loss, alone.history - alone.loss, 1e-4, 1e-9)
        assert_allclose([fits.loss[i], fits.history[i, -1]], [alone.loss] * 2, 1e-10)
        assert_allclose(aic[i], alone.aic, 1e-10)
        for name, error in alone.standard_errors().items():
            assert_allclose(fits.params[name][i], alone.params[name], 1e-6, 1e-10)
            is_collapsed = (i, name) == (2, "Q")  # to zero, where it has no standard error
            assert_allclose(errors[name][i], error, 1e-5, equal_nan=is_collapsed)
    assert np.isnan([fits.loss[5], fits.model.Q[5].item(), errors["Q"][5].item()]).all()
    assert repr(fits).startswith("Fit: 4 converged, in a batch of shape (6,)")
    assert "not finite at the start" in repr(member(fits, 5))
    assert member(fits, 1).summary() == kf.fit(LEVEL.replace(Q=0), gappy, method="sqrt").summary()
    with pytest.raises(ValueError, match="is a batch"):
        fits.summary()


@pytest.mark.slow
def test_a_minimum_moves_with_the_data_as_the_closed_form_says():
    # White noise: the offset is the mean, and R the variance.
    white, y = kf.Model(A=0, C=1, Q=0, R=1, P0=0), FLOW[:12]

    def fitted(y):
        fit = kf.fit(white, y, free=("R", "y_offset"), method="covariance")
        return fit.model.R.sum() + fit.params["y_offset"].sum() + 100 * fit.loss

    def exact(y):
        return y.var() + y.mean() + 100 * len(y) / 2 * (jnp.log(2 * np.pi * y.var()) + 1)

    both = [
        jax.value_and_grad(lambda ys, f=f: jax.vmap(f)(ys).sum())(np.stack([y, y[::-1] / 3]))
        for f in (fitted, exact)
    ]
    for found, expected in zip(*both, strict=True):
        assert_allclose(found, expected, 1e-5)
    with pytest.raises(ValueError, match="no derivative"):
        jax.make_jaxpr(jax.grad(lambda y: kf.fit(white, y, free="R").standard_errors()["R"].sum()))(
            y
        )


@pytest.mark.slow
def test_parameters_in_float32_leave_saddles_and_walls():
    def build(p):
        return kf.Model(A=1, C=1, Q=p["q"] ** 2, R=p["r"], P0=1e9)

    def fit(q, r):
        found = kf.fit_parameters(build, {"q": q, "r": r}, FLOW)
        return found.converged, found.log_likelihood, found.standard_errors()["r"]

    with jax.enable_x64(False):
        converged, likelihood, error = jax.jit(jax.vmap(fit))(*jnp.array([[0.0, 300], [1e4, 1]]))
    best = kf.fit(LEVEL, FLOW)
    assert converged.all()
    assert_allclose(likelihood, best.log_likelihood, atol=2e-3)
    assert_allclose(error, best.standard_errors()["R"].item(), 3e-2)


@pytest.mark.slow
def test_an_optax_search_may_close_over_the_batch():
    optimizer = optax.adam(0.1)

    def tuned(target):
        def loss(model):
            return 1 + jnp.sum((model.x0 - target) ** 2)

        return kf.tune(loss, LEVEL, free="x0", optimizer=optimizer)

    targets = jnp.array([0.5, -3])
    fits = jax.jit(jax.vmap(tuned))(targets)
    assert fits.converged.all()
    assert_allclose(fits.model.x0[:, 0], targets, 1e-3)
    assert_array_equal(fits.steps, [tuned(target).steps for target in targets])


@pytest.mark.slow
def test_a_batch_of_fits_lowers_for_a_gpu_with_no_callback():
    fits = jax.jit(jax.vmap(lambda y: kf.fit(LEVEL, y, method="sqrt").standard_errors()))
    text = fits.trace(np.ones((6, 100))).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert "callback" not in text


@pytest.mark.slow
def test_many_parameters_and_an_array_of_records_under_jit():
    y = np.random.default_rng(0).normal(size=(3, 130, 1))

    def build(offsets):
        return kf.Model(A=0, C=1, Q=0, R=1, P0=0, y_offset=offsets)

    fit = jax.jit(lambda y: kf.fit_parameters(build, np.zeros((130, 1)), y, method="covariance"))(y)
    assert fit.converged
    assert_allclose(fit.params, y.mean(0), atol=1e-5)
    with pytest.raises(ValueError, match="120 parameters at most"):
        fit.standard_errors()
