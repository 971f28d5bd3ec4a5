"""A record with an infinity fails alone: the others of its batch keep their values and gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kfjax as kf

FAULT = kf.Faults(A=1, Q=0.1, P0=1, to_output=1)
START = kf.Gaussian(1, 1)
SWITCHING = [[0.9, 0.1], [0.1, 0.9]]


def in_pieces(run, y, **first):
    """The result for the second half of y. The infinity is in the first."""
    return run(y[4:], start=run(y[:4], **first))


def stepwise(model, y):
    def step(belief, y):
        belief = kf.update(model, belief, y)
        return kf.predict(model, belief), belief.log_likelihood

    return jax.lax.scan(step, kf.Gaussian(model.x0, model.P0), y)[1]


def ranged(model, linearization):
    """Its h has no derivative at zero."""
    functions = {"f": lambda x, u: model.A @ x, "h": lambda x, u: jnp.linalg.norm(x)[None]}
    return kf.NonlinearModel(**functions, Q=model.Q, R=1, x0=5, P0=1, linearization=linearization)


def after_a_pause(model, y):
    plant = kf.ContinuousModel(A=-model.A, C=1, Q=model.Q, R=1, P0=1, sampled=True)
    first, second = (plant.discretize(times=np.arange(4.0) + t) for t in (0, 9))
    return kf.filter(second, y[4:], start=kf.filter(first, y[:4])).mean


def switching(model, y, **given):
    return kf.imm_filter([model, model.replace(R=3)], y, **given)


def of(function, *args):
    return lambda y, **given: function(*args, y, **given)


QUICK = {
    "means": lambda m, y: kf.filter(m, y, method="covariance").mean,
    "likelihood": lambda m, y: kf.log_likelihood(m, y, method="covariance"),
    "gated": lambda m, y: kf.filter(m, y, robust=kf.Gate()).mean,
    "forecast": lambda m, y: kf.forecast(m, kf.filter(m, y), 2).mean,
    "continued": lambda m, y: in_pieces(of(kf.filter, m), y).log_likelihood,
    "stepwise": stepwise,
    "simulated": lambda m, u: kf.simulate(m.replace(B=m.A), jax.random.key(0), len(u), u).y,
}
SLOW = {
    "two stages": lambda m, y: in_pieces(of(kf.two_stage_filter, m, FAULT), y).mean,
    "IMM": lambda m, y: in_pieces(of(switching, m), y, transition=SWITCHING, robust=kf.Gate()).mean,
    "detector": lambda m, y: in_pieces(of(kf.detect_faults, m, FAULT), y).statistic,
    "located": lambda m, y: kf.locate_fault(m, FAULT, y).size,
    "adapted": lambda m, y: kf.forecast(m, kf.filter(m, y, adapt=kf.Adaptive()), 2).cov,
    "paused": after_a_pause,
    "predicted": lambda m, y: kf.predict(m, kf.filter(m, y, fading=1.1).next).cov,
    "driven": lambda m, u: kf.predict(m.replace(B=m.A), START, u[3]).mean,
    "after an update": lambda m, y: kf.filter(m, y[4:], start=kf.update(m, START, y[3])).mean,
    "unscented": lambda m, y: in_pieces(of(kf.filter, ranged(m, "unscented")), y).mean,
    "extended, stepwise": lambda m, y: stepwise(ranged(m, "extended"), y),
}


@pytest.mark.parametrize(
    "name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)]
)
def test_the_other_records_keep_their_gradient(name):
    @jax.jit
    @jax.value_and_grad
    def loss(Q, y):
        model = kf.Model(A=Q, C=1, Q=Q, R=1, P0=1)
        squares = jax.vmap(lambda y: ((QUICK | SLOW)[name](model, y) ** 2).sum())(y)
        return jnp.nansum(squares)

    y = np.random.default_rng(0).normal(size=(3, 8))
    spoilt = np.where(np.arange(8) == 3, np.inf, y)
    # Each record counts in one of the two batches, and fails in the other.
    parts = loss(0.8, np.r_[spoilt[:1], y[1:]]), loss(0.8, np.r_[y[:1], spoilt[1:]])
    assert_allclose(np.sum(parts, 0), loss(0.8, y), 1e-12)
    assert np.all(parts)


@pytest.mark.slow
def test_a_forecast_fails_if_only_the_learning_of_the_noises_has():
    model = kf.Model(A=0.9, C=1, Q=0.5, R=1, P0=1)
    run = jax.jit(lambda y: kf.forecast(model, kf.filter(model, y, adapt=kf.Adaptive()), 1).ok)
    assert run(np.array([0.3, -1, 2])) and not run(np.array([0.3, -1, 1e160]))
