"""What `start=` keeps, and what a step of the user's own reports."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kfjax as kf
from kfjax.extend import COVARIANCE, LinearStep, Step

MODEL = kf.Model(A=0.9, C=1, Q=0.5, R=1, P0=1)
Y = np.random.default_rng(0).normal(size=40) + 100 * (np.arange(40) == 30)


class StudentT(Step):
    nu: jax.Array

    def update(self, system, prior, reading, fast):
        surprise = jnp.sum(COVARIANCE.update(system, prior, reading, fast).estimate.normalized ** 2)
        scale = (self.nu + surprise) / (self.nu + jnp.sum(reading.observed))
        return COVARIANCE.update(system._replace(R=scale * system.R), prior, reading, fast)


class Ageing(LinearStep):
    """A sensor whose variance grows by its first value at each step."""

    def start(self, system):
        return system.P0, jnp.int32(1)

    def covariance(self, cov_state):
        return cov_state[0]

    def update_cov(self, system, cov_state, observed, fast):
        P, age = cov_state
        return COVARIANCE.update_cov(system._replace(R=age * system.R), P, observed, fast)[0], age

    def predict_cov(self, system, gain, cov_state):
        return (COVARIANCE.predict_cov(system, gain, None)[0], cov_state + 1), None


def test_a_custom_step_reports_the_innovation_covariance_that_it_used():
    result = kf.filter(MODEL, [10.0, np.nan], method=StudentT(4.0))
    assert_allclose(result.innovation_cov.ravel(), [11.8, result.pred_cov[1, 0, 0] + 1])
    aged = MODEL.replace(R=np.arange(1.0, 41)[:, None, None])
    found = kf.filter(MODEL, Y, method=Ageing())
    assert_allclose(found.innovation_cov, kf.filter(aged, Y).innovation_cov)


@pytest.mark.parametrize(
    ("on", "off"),
    [
        ({"robust": kf.Gate(), "fading": 1.1}, {"robust": None, "fading": 1}),
        ({"method": StudentT(4.0)}, {"method": "auto"}),
        ({"method": Ageing()}, {"method": "auto"}),
        ({"gain": 0.3}, {"gain": None}),
        ({"adapt": kf.Adaptive()}, {"adapt": None}),
    ],
    ids=["gate and fading", "step", "memory", "gain", "adapt"],
)
def test_a_stream_keeps_its_settings_until_they_are_switched_off(on, off):
    whole, first = kf.filter(MODEL, Y, **on), kf.filter(MODEL, Y[:10], **on)
    second = kf.filter(MODEL, Y[10:20], start=first)
    belief = pickle.loads(pickle.dumps(second.next))
    assert_allclose(kf.filter(MODEL, Y[20:], start=belief).mean, whole.mean[20:], 1e-10)
    rest = kf.log_likelihood(MODEL, Y[10:], start=first)
    assert_allclose(first.log_likelihood + rest, whole.log_likelihood, 1e-10)
    plain = kf.filter(MODEL, Y[20:], start=kf.Gaussian(belief.mean, belief.cov))
    assert_allclose(kf.filter(MODEL, Y[20:], start=belief, **off).mean, plain.mean, 1e-10)


PAIR = kf.Model(A=[[0.9, 0.2], [0, 0.8]], B=[0, 1], C=np.eye(2), Q=0.5, R=[1, 2], P0=1)
CURVED = kf.NonlinearModel(
    f=lambda x, u: jnp.sin(x[::-1]) + u,
    h=lambda x, u: x + u * x**2 / 9,
    Q=0.5,
    R=1,
    x0=[0, 0],
    P0=1,
)
LEARNING = {"adapt": kf.Adaptive(), "robust": kf.Gate(), "fading": 1.02}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (PAIR, {"robust": kf.Gate(), "fading": 1.1}),
        slow(PAIR, LEARNING),
        slow(PAIR.replace(N=0.3 * np.eye(2)), LEARNING),
        slow(CURVED, LEARNING),
        slow(PAIR, {"gain": 0.3 * np.eye(2)}),
        slow(PAIR, {"method": StudentT(4.0)}),
        slow(PAIR, {"method": Ageing()}),
    ],
    ids=["gate and fading", "adapt", "adapt with N", "adapt an EKF", "gain", "step", "memory"],
)
def test_single_steps_keep_the_settings_of_a_stream(model, options):
    y, u = 3 * np.column_stack([Y, np.cos(Y)]), np.sin(np.arange(40))
    y[25], y[27, 0] = np.nan, np.nan
    whole, first = (kf.filter(model, y[:k], u[:k], **options) for k in (40, 20))
    belief = first.next
    for k in range(20, 35):
        if k != 25:
            belief = kf.update(model, belief, y[k], u[k])
        assert_allclose(belief.mean, whole.mean[k], 1e-9)
        assert_allclose(belief.cov, whole.cov[k], 1e-9, 1e-12)
        belief = kf.predict(model, belief, u[k])
    assert jax.tree.structure(belief) == jax.tree.structure(first.next)
    assert_allclose(kf.filter(model, y[35:], u[35:], start=belief).mean, whole.mean[35:], 1e-9)


@pytest.mark.slow
def test_a_scan_of_adaptive_steps_has_the_gradient_of_the_filter():
    first = kf.filter(MODEL, Y[:20], adapt=kf.Adaptive()).next

    def by_steps(Q):
        def step(belief, y):
            belief = kf.update(MODEL, belief, y)
            return kf.predict(MODEL.replace(Q=Q), belief), belief.log_likelihood

        return jax.lax.scan(step, first, Y[20:30])[1].sum()

    def at_once(Q):
        return kf.log_likelihood(MODEL.replace(Q=Q), Y[20:30], start=first)

    assert_allclose(*(jax.value_and_grad(f)(0.7) for f in (by_steps, at_once)), 1e-9)


def test_a_named_method_is_kept_too():
    first = kf.filter(MODEL, Y, method="parallel")
    with pytest.raises(ValueError, match='method="parallel" needs'):
        kf.filter(MODEL, Y, start=first, robust=kf.Gate())


@pytest.mark.slow
def test_settings_cross_jit_and_a_scan_can_carry_any_belief():
    whole, first = (kf.filter(MODEL, y, robust=kf.Gate()) for y in (Y, Y[:20]))

    def piece(belief, y, **options):
        return (result := kf.filter(MODEL, y, start=belief, **options)).next, result.mean

    _, means = jax.lax.scan(piece, first.next, Y[20:].reshape(4, 5))
    assert_allclose(means.ravel(), whole.mean[20:, 0])
    _, means = jax.lax.scan(
        lambda belief, y: piece(belief, y, robust=kf.Gate()), kf.Gaussian(0, 1), Y.reshape(8, 5)
    )
    assert_allclose(means.ravel(), whole.mean[:, 0])

    def step(belief, y):
        return kf.predict(MODEL, belief := kf.update(MODEL, belief, y)), belief.mean

    assert_allclose(jax.lax.scan(step, first.next, Y[20:30])[1], whole.mean[20:30])


TIMES = np.r_[:20, 80:100].astype(float)
PLANT = kf.ContinuousModel(
    A=[[0, 1], [0, 0]], G=[0, 1], C=[1, 0], Q=0.01, R=1, P0=100, sampled=True
)
DRIFT = kf.Faults(A=1, Q=1e-3, P0=1, to_output=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("run", "steps"),
    [
        (lambda model, y, **more: kf.two_stage_filter(model, DRIFT, y, **more), 20),
        (lambda model, y, **more: kf.filter(model, y, method=Ageing(), **more), 20),
        (lambda model, y, **more: kf.filter(model, y, gain=[0.5, 0.1], **more), 20),
        (lambda model, y, **more: kf.filter(model, y, adapt=kf.Adaptive(), **more), 1),
    ],
    ids=["two stages", "memory", "gain", "adapt"],
)
def test_a_pause_between_pieces_is_bridged(run, steps):
    y = 2 * TIMES + np.random.default_rng(0).normal(size=40)
    whole, first = (run(PLANT.discretize(times=TIMES[:k]), y[:k]) for k in (40, 20))
    rest = run(PLANT.discretize(times=TIMES[20:]), y[20:], start=first)
    assert_allclose(rest.mean[:steps], whole.mean[20 : 20 + steps], 1e-9)
    assert_allclose(rest.cov[:steps], whole.cov[20 : 20 + steps], 1e-9)


@pytest.mark.parametrize("trace", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_a_forecast_goes_on_fading(trace):
    def variances(y):
        past = kf.filter(MODEL, y, fading=1.1)
        starts = past, past.next, kf.Gaussian(past.next.mean, past.next.cov)
        return [kf.forecast(MODEL, start, 3).cov[:, 0, 0] for start in starts]

    *kept, dropped = trace(variances)(Y[:5])
    over_gaps = kf.filter(MODEL, np.r_[Y[:5], 3 * [np.nan]], fading=1.1).cov[5:, 0, 0]
    assert_allclose(kept, [over_gaps, over_gaps], 1e-12)
    assert_allclose(over_gaps[1:], 1.1**2 * 0.81 * over_gaps[:-1] + 0.5, 1e-12)
    assert_allclose(dropped[1:], 0.81 * dropped[:-1] + 0.5, 1e-12)


def test_a_forecast_that_fading_overflows_says_so():
    with pytest.raises(ValueError, match="goes on with the filter's fading"):
        kf.forecast(MODEL, kf.filter(MODEL, Y[:5], fading=1.5), 2000)
