"""Gradients of a loss on the estimates: after a vague start, and for blocks of records."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import kfjax as kf
from tests import precise
from tests.oracle import SMOOTHED, oracle, random_problem

Y = np.array([3, 2.5, 2.4, 2, 1.9])


def tracker(P0):
    A = np.array([[1, 0.1], [0, 1]], jnp.result_type(P0))
    return kf.Model(A=A, C=[1, 0], Q=0.01, R=0.1, P0=P0)


def as_nonlinear(model):
    fields = {name: getattr(model, name) for name in ("Q", "R", "x0", "P0")}
    return kf.NonlinearModel(
        f=lambda x, u: x + x[::-1] * np.float32([0.1, 0]), h=lambda x, u: x[0], **fields
    )


def own_loop(model, y, edit=lambda belief: belief, **options):
    def step(belief, reading):
        belief = kf.update(model, belief, reading, **options)
        return edit(kf.predict(model, belief)), belief

    return jax.lax.scan(step, kf.Gaussian(model.x0, model.P0), y)[1]


RUNS = {
    "filter": lambda p, y: kf.filter(tracker(p), y),
    "sqrt": lambda p, y: kf.filter(tracker(p), y, method="sqrt"),
    "smooth": lambda p, y: kf.smooth(tracker(p), y),
    "extended": lambda p, y: kf.filter(as_nonlinear(tracker(p)), y),
    "wiener": lambda p, y: kf.wiener_filter(tracker(p), y, mismatch=p),
    "own loop": lambda p, y: own_loop(tracker(p), y),
    "own gated loop": lambda p, y: own_loop(as_nonlinear(tracker(p)), y, robust=kf.Gate()),
}


@pytest.mark.parametrize(
    "name", ["filter", *(pytest.param(k, marks=pytest.mark.slow) for k in list(RUNS)[1:])]
)
@pytest.mark.parametrize(("dtype", "sizes"), [(np.float32, [1e5, 1e8, 1e9]), (np.float64, [1e12])])
def test_a_negligible_gradient_for_a_vague_start_comes_out_negligible(name, dtype, sizes):
    step = 0 if name == "smooth" else -1

    @jax.jit
    @jax.grad
    def gradient(log_p):
        return RUNS[name](jnp.exp(log_p), Y.astype(dtype)).mean[step, 1]

    for p in sizes:
        above, below = (precise.run(tracker(1e5 * h), Y) for h in (1.001, 0.999))
        above, below = (above, below) if step else (above.smoothed, below.smoothed)
        expected = (above.mean - below.mean)[step, 1] / 2e-3 * 1e5 / p  # it falls as 1 / p
        floor = 1e-6 if dtype == np.float32 and name.startswith(("sqrt", "extended", "own")) else 0
        assert_allclose(gradient(np.log(dtype(p))), expected, 0.02, floor)


@pytest.mark.slow
def test_a_loop_keeps_the_derivatives_of_its_edits_to_a_belief():
    @jax.jit
    def moments(p, fading):
        def fade(belief):
            return eqx.tree_at(lambda belief: belief.cov, belief, fading * belief.cov)

        beliefs = own_loop(tracker(p), Y, fade)
        return beliefs.mean, beliefs.cov

    check_grads(moments, (1.5, 1.0), 1, "rev", 1e-6, 1e-6)  # the edit changes no value
    check_grads(moments, (1.5, 1.0), 2, "fwd", 1e-5, 1e-5)
    check_grads(moments, (1.5, 1.2), 1, "rev", 1e-6, 1e-6)


@pytest.mark.slow
def test_a_bank_of_filters_has_the_gradient_for_a_vague_start_or_nan():
    @jax.jit
    def gradients(log_p, Q):
        def last(log_p, Q, run):
            return run(tracker(jnp.exp(log_p)).replace(Q=Q)).mean[-1, 1]

        def bank(model):
            return kf.imm_filter([model, model], Y, transition=np.full((2, 2), 0.5))

        runs = bank, lambda model: kf.filter(model, Y, method="sqrt")
        return jnp.array([jax.grad(last, (0, 1))(log_p, Q, run) for run in runs])

    assert_allclose(*gradients(np.log(1e7), 0.01), 1e-3)
    (for_start, for_Q), (_, expected) = gradients(np.log(1e12), 0.01)
    assert np.isnan(for_start) and np.isclose(for_Q, expected)


@pytest.mark.slow
def test_the_smoothers_derivatives_for_the_start_equal_differences():
    @jax.jit
    def moments(p, q):
        model = tracker(jnp.array([[p, 0.3], [0.3, 2 * p]])).replace(Q=q)
        result = kf.smooth(model, np.where(Y == 2.4, np.nan, Y))
        return result.mean, result.cov, result.cross_cov, result.log_likelihood

    check_grads(moments, (1.5, 0.2), 1, "rev", 1e-6, 1e-6)
    check_grads(moments, (1.5, 0.2), 2, "fwd", 1e-5, 1e-5)


@pytest.mark.slow
def test_a_lagged_smoothers_gradient_after_a_vague_start_is_right_or_nan():
    @jax.jit
    @jax.grad
    def gradient(Q, p):
        return kf.smooth(tracker(p).replace(Q=Q), Y.astype(np.float32), lag=4).cov[0, 1, 1]

    above, below = (precise.run(tracker(1e6).replace(Q=Q), Y).smoothed for Q in (0.01001, 0.00999))
    expected = (above.cov - below.cov)[0, 1, 1] / 2e-5
    assert_allclose(gradient(np.float32(0.01), np.float32(1e6)), expected, 1e-3)
    assert np.isnan([gradient(np.float32(0.01), np.float32(p)) for p in (1e10, 1e12)]).all()


FIELDS, _, _ = random_problem(0, n=2, varying=False, full=False)
FILTERS = {
    "filter": kf.filter,
    "smooth": kf.smooth,
    "two stages": lambda model, y: kf.two_stage_filter(
        model, kf.Faults.drift(model, sensors=0, Q=model.R[0, 0], P0=1), y
    ),
    "wiener": lambda model, y: kf.wiener_filter(model, y, mismatch=model.P0),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FILTERS)
def test_a_block_of_records_has_the_gradients_of_its_members(name):
    def loss(model, y):
        result = FILTERS[name](model, y)
        return jnp.sum(jnp.sin(result.mean)) + jnp.sum(result.cov * result.mean[..., None])

    def total(model, y):
        return jax.vmap(functools.partial(loss, model))(y).sum()

    model, y = kf.Model(**FIELDS), np.random.default_rng(0).normal(size=(45, 9, 2))
    batch, one = (jax.jit(jax.grad(f, (0, 1))) for f in (total, loss))
    for gap in np.s_[:, 3, 0], np.s_[7, 5]:  # one that all share, and then one that they do not
        y[gap] = np.nan
        each = jax.tree.map(lambda *x: np.stack(x), *(one(model, record) for record in y))
        expected = jax.tree.map(lambda x: x.sum(0), each[0]), each[1]
        jax.tree.map(lambda *pair: assert_allclose(*pair, 1e-9, 1e-11), batch(model, y), expected)


@pytest.mark.slow
def test_a_smoothers_derivative_may_move_a_state_that_was_known_exactly():
    y = np.random.default_rng(0).normal(size=(8, 1))

    def model(t):
        A, known = [[1, 1, 0], [0, 1, 0], [0, t, 1]], np.array([1, 1, 0])
        return kf.Model(A=A, C=[1, 0, 1], Q=0.3 * known, R=1, x0=1 - known, P0=1e4 * known)

    found = jax.jit(jax.jacfwd(lambda t: [getattr(kf.smooth(model(t), y), k) for k in SMOOTHED]))
    ahead, behind = (oracle(model(t), y).smoothed for t in (1e-3, -1e-3))
    for name, slope in zip(SMOOTHED, found(0.0), strict=True):
        assert_allclose(slope, (getattr(ahead, name) - getattr(behind, name)) / 2e-3, atol=1e-4)


def test_a_traced_result_says_why_it_is_not_ok():
    @jax.jit
    def status(Q, y, x0):
        return kf.filter(kf.Model(A=1, C=1, Q=Q, R=Q, x0=x0, P0=Q), y, method="covariance").status

    y = np.ones(3)
    assert status(1.0, y, 0.0) == kf.Status.OK
    assert status(-1.0, y, 0.0) == kf.Status.INVALID_MODEL
    assert status(1.0, y * np.inf, 0.0) == kf.Status.INVALID_DATA
    assert status(0.0, y, 0.0) == kf.Status.BREAKDOWN
    assert status(1.0, y * 1e17, 1e17) == kf.Status.ROUND_OFF
