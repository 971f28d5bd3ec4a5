import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import kfjax as kf
from tests.filters.test_given_gain import true_cov
from tests.oracle import assert_fields, oracle, random_covariance, random_problem
from tests.transforms import assert_differentiable, gappy, matrices, table

FIELDS = ("mean", "cov", "normalized_innovation", "innovation", "innovation_cov", "gain")
FIELDS += ("log_likelihood",)


def problem(seed, **options):
    """A model whose P0 is SciPy's steady covariance, with y and u."""
    fields, y, u = random_problem(seed, varying=False, **options)
    A, C, G, Q, R, N = (fields[name] for name in "ACGQRN")
    fields["P0"] = scipy.linalg.solve_discrete_are(A.T, C.T, G @ Q @ G.T, R, s=G @ N)
    return kf.Model(**fields), y, u


def with_start_error(model, mismatch):
    """The model of `[x, d]`."""
    n, pad = len(mismatch), scipy.linalg.block_diag
    fields = {
        name: np.concatenate([getattr(model, name), 0 * getattr(model, name)])
        for name in ("B", "G", "x_offset", "x0")
    }
    P0 = pad(model.P0, 0 * mismatch) + np.tile(mismatch, (2, 2))
    return model.replace(
        **fields,
        diffuse=False,
        A=pad(model.A, np.eye(n)),
        C=np.hstack([model.C, 0 * model.C]),
        P0=P0,
    )


@given(st.integers(0, 2**32), st.integers(0, 3), st.sampled_from([0, 0.3]))
def test_equals_conditioning_on_the_wider_start(seed, rank, gaps):
    model, y, u = problem(seed, gaps=gaps)
    root = 3 * np.random.default_rng(seed).normal(size=(3, rank))
    result = kf.wiener_filter(model.replace(P0=None), y, u, mismatch=root @ root.T)
    assert_fields(result, oracle(model.replace(P0=model.P0 + root @ root.T), y, u), FIELDS)
    joint = oracle(with_start_error(model, root @ root.T), y, u)
    np.testing.assert_allclose(result.initial_error, joint.mean[:, 3:], atol=1e-9)
    np.testing.assert_allclose(result.initial_error_cov, joint.cov[:, 3:, 3:], atol=1e-9)


def test_without_a_block_it_is_the_steady_observer():
    model, y, u = problem(0, gaps=0)
    result = kf.wiener_filter(model.replace(P0=None), y, u)
    assert_fields(result, oracle(model, y, u), FIELDS)
    np.testing.assert_allclose(result.cov - result.cov[0], 0, atol=1e-12)
    assert not result.initial_error.any() and not result.initial_error_cov.any()


@pytest.mark.slow
def test_an_unknown_start_is_forgotten_once_the_data_fix_it():
    model, y, u = problem(1, gaps=0)
    y[0, 1] = y[1] = np.nan
    result = kf.wiener_filter(model, y, u, mismatch="unknown")
    assert np.isinf(result.cov[:2]).all() and np.isinf(result.initial_error_cov[:2]).all()
    vague = oracle(with_start_error(model, 1e8 * np.eye(3)), y, u)
    np.testing.assert_allclose(result.mean, vague.mean[:, :3], rtol=1e-4)
    np.testing.assert_allclose(result.cov[2:], vague.cov[2:, :3, :3], rtol=1e-3, atol=1e-5)
    np.testing.assert_allclose(result.initial_error, vague.mean[:, 3:], rtol=1e-3)
    moved = kf.wiener_filter(model.replace(x0=model.x0 + 1e3), y, u, mismatch="unknown")
    np.testing.assert_allclose(moved.mean[2:], result.mean[2:], atol=1e-9)
    np.testing.assert_allclose(moved.initial_error[2:], result.initial_error[2:] - 1e3)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 1e-4)])
@pytest.mark.slow
def test_a_gap_long_after_the_block_has_switched_off(dtype, tolerance):
    model, y, u = problem(2, steps=600, gaps=0)
    y[400:405] = y[420:430, 0] = np.nan
    expected = kf.filter(model.replace(P0=model.P0 + 9 * np.eye(3)), y, u)
    narrow = jax.tree.map(lambda leaf: leaf.astype(dtype), (model, y, u))
    result = kf.wiener_filter(*narrow, mismatch=9)
    assert result.mean.dtype == result.initial_error_cov.dtype == dtype
    assert_fields(result, expected, FIELDS, tolerance)
    spread = np.trace(result.cov, axis1=1, axis2=2)
    assert spread[404] > 1.5 * spread[399]
    np.testing.assert_allclose(spread[-1], spread[399], rtol=tolerance)


@pytest.mark.slow
def test_a_huge_mismatch_in_float32():
    plant = kf.ContinuousModel(A=[[0, 1], [0, 0]], G=[0, 1], C=[1, 0], Q=1, R=1e-6, sampled=True)
    model = plant.discretize(0.01)
    y = 0.01 * np.arange(50) + 1e-3 * np.random.default_rng(0).normal(size=50)
    start = kf.steady_state(model).pred_cov + 1e9 * np.eye(2)
    expected = kf.filter(model.replace(P0=start), y, method="sqrt")
    narrow, y = jax.tree.map(lambda leaf: leaf.astype("float32"), (model, y))
    result = kf.wiener_filter(narrow, y, mismatch=1e9)
    np.testing.assert_allclose(np.diagonal(result.cov / expected.cov, 0, 1, 2), 1, 1e-4)
    np.testing.assert_allclose(result.mean, expected.mean, atol=1e-4)
    np.testing.assert_allclose(result.log_likelihood, expected.log_likelihood, 1e-5)
    with pytest.warns(RuntimeWarning, match="Round-off spoils the estimates"):
        far = narrow.replace(x0=np.float32([5e6, 0]))
        assert not kf.wiener_filter(far, y + np.float32(5e6), mismatch=1).ok


@pytest.mark.parametrize("hold_gain", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_without_a_block_it_reports_its_true_error_from_the_stated_start(hold_gain):
    model, y, u = problem(5, gaps=0.4)
    stated = model.replace(P0=[9, 0, 1])

    def run(model, y):
        return kf.wiener_filter(model, y, u, hold_gain=hold_gain)

    result = run(stated, y)
    np.testing.assert_allclose(result.mean, run(model.replace(P0=None), y).mean, atol=1e-12)
    expected = true_cov(lambda y: run(stated, y).mean, stated, y, u)
    np.testing.assert_allclose(result.cov, expected, atol=1e-9)
    if hold_gain:
        held = kf.steady_state(model).gain * ~np.isnan(y)[:, None]
        np.testing.assert_allclose(result.gain, held, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("continuous", [False, True])
def test_every_kind_of_start_reaches_the_covariance(continuous):
    kind, times = (kf.ContinuousModel, {"times": [0, 0.5]}) if continuous else (kf.Model, {})
    model = kind(A=np.diag([-0.5, -0.6]), C=[1, 0], Q=1, R=1)
    steady, y = kf.steady_state(model), [1.0, 2.0]
    K, P = steady.gain[0, 0], steady.cov[0, 0]
    plain = kf.wiener_filter(model, y, **times)
    for P0, variance in ((9, 9), ("stationary", 1 if continuous else 4 / 3)):
        result = kf.wiener_filter(model.replace(P0=P0), y, **times)
        np.testing.assert_allclose(result.mean, plain.mean, atol=1e-12)
        if continuous:
            expected = [variance, P + (variance - P) * np.exp(-0.5 - K)]
            np.testing.assert_allclose(result.cov[:, 0, 0], expected)
        else:
            np.testing.assert_allclose(result.cov[0, 0, 0], (1 - K) ** 2 * variance + K**2)
    vague = kf.wiener_filter(model.replace(diffuse=[True, False]), y, **times)
    assert vague.ok and np.isinf(vague.cov[:, 0, 0]).all()
    np.testing.assert_allclose(vague.mean, plain.mean, atol=1e-12)
    np.testing.assert_allclose(vague.cov[:, 1], plain.cov[:, 1], atol=1e-12)


@pytest.mark.slow
def test_the_choices_for_accelerators_give_the_oracle(as_accelerator):
    with as_accelerator():
        for gaps in (0.3, 0):
            model, y, u = problem(6, gaps=gaps)
            result, expected = kf.wiener_filter(model, y, u), oracle(model, y, u)
            np.testing.assert_allclose(result.mean, expected.mean, atol=1e-9)
            np.testing.assert_allclose(result.cov, expected.cov, atol=1e-9)


def continuous_problem(gaps):
    fields, y, u = random_problem(7, varying=False, gaps=gaps, steps=30)
    times = np.cumsum(np.random.default_rng(0).uniform(0.01, 0.5, 30))
    return kf.ContinuousModel(**fields), times, y, u


@pytest.mark.slow
@pytest.mark.parametrize("gaps", [0, 0.3])
@pytest.mark.parametrize("rank", [0, 2, 3])
def test_in_continuous_time_it_equals_kalman_bucy(rank, gaps, compilations):
    plant, times, y, u = continuous_problem(gaps)
    root = 3 * np.random.default_rng(1).normal(size=(3, rank))
    result = kf.wiener_filter(plant, y, u, mismatch=root @ root.T, times=times)
    steady = plant.replace(P0=kf.steady_state(plant).cov)
    expected = kf.kalman_bucy(steady.replace(P0=steady.P0 + root @ root.T), times, y, u)
    assert_fields(result, expected, ("mean", "cov", "gain"), 1e-9)
    with compilations() as found:
        kf.wiener_filter(plant, y[:9], u[:9], mismatch=root @ root.T, times=times[:9])
        kf.kalman_bucy(steady, times[:9], y[:9], u[:9])
    assert not found


@pytest.mark.slow
def test_an_unknown_start_in_continuous_time():
    plant, times, y, u = continuous_problem(0)
    result = kf.wiener_filter(plant, y, u, mismatch="unknown", times=times)
    vague = kf.wiener_filter(plant, y, u, mismatch=1e9, times=times)
    assert np.isinf(result.cov[0]).all()
    for name in ("mean", "cov", "initial_error", "initial_error_cov"):
        np.testing.assert_allclose(getattr(result, name)[5:], getattr(vague, name)[5:], 1e-5, 1e-6)
    # With no noise in the record, the block finds the start that made it.
    still = kf.ContinuousModel(A=[[0, 1], [0, -1]], C=[1, 0], Q=1, R=1)
    found = kf.wiener_filter(still, np.full(30, 4.0), mismatch="unknown", times=times)
    np.testing.assert_allclose(found.initial_error[-1], [4, 0], atol=1e-9)


def test_options_that_do_not_fit_the_model():
    (plant, times, y, u), model = continuous_problem(0), problem(0)[0]
    for given_model, options, message in [
        (plant, {}, "needs times="),
        (model, {"times": times}, "times= is for a ContinuousModel"),
        (plant, {"times": times[1:]}, r"times has shape \(29,\)"),
        (model, {"hold_gain": True, "mismatch": 1}, "hold_gain=True needs a Model and no mismatch"),
    ]:
        with pytest.raises(ValueError, match=message):
            kf.wiener_filter(given_model, y, u, **options)


test_transformations = table(
    held_gain=lambda theta, y: kf.wiener_filter(
        kf.Model(**matrices(theta)), gappy(y), hold_gain=True
    ),
    continuous=lambda theta, y: kf.wiener_filter(
        kf.ContinuousModel(**matrices(theta, True)), gappy(y), mismatch=theta[0], times=[0, 0.2, 1]
    ),
)


@pytest.mark.slow
def test_a_batch_in_which_some_inputs_are_invalid():
    model, y, u = problem(3)
    records = np.stack([y, y, np.where(np.arange(12)[:, None] == 4, np.inf, y)])
    run = jax.vmap(lambda y, spread: kf.wiener_filter(model, y, u, mismatch=spread))
    result = run(records, jnp.array([2, -0.01, 2]))
    assert result.ok.tolist() == [True, False, False]
    expected = oracle(model.replace(P0=model.P0 + 2 * np.eye(3)), y, u)
    np.testing.assert_allclose(result.mean[0], expected.mean, atol=1e-9)


@pytest.mark.parametrize("kind", ["given", "unknown"])
@pytest.mark.slow
def test_derivatives(kind):
    model, y, u = problem(4, n=2, m=1, q=1, steps=6, gaps=0)
    y[3], spread = np.nan, random_covariance(np.random.default_rng(0), 2)

    def loss(p):
        changed = model.replace(A=p[0] * model.A, R=p[1] * model.R, x0=p[2] * model.x0)
        mismatch = p[2] * spread if kind == "given" else kind
        result = kf.wiener_filter(changed, y, u, mismatch=mismatch)
        return sum(jnp.sum(field[2:] ** 2) for field in jax.tree.leaves(result)[:4])

    assert_differentiable(loss, np.ones(3), hessian=False)


@pytest.mark.slow
def test_a_singular_mismatch_has_its_derivative():
    model, y = kf.Model(A=0.5, C=1, Q=0, R=2), [3.0]
    slope = jax.grad(lambda spread: kf.wiener_filter(model, y, mismatch=spread).mean[0, 0])
    np.testing.assert_allclose(slope(0.0), 3 / 2)  # of 3 Π / (Π + 2)


@pytest.mark.parametrize(
    ("fields", "mismatch", "message"),
    [
        ({}, "vague", 'a covariance, "unknown" or None'),
        ({}, True, "mismatch must be a covariance"),
        ({}, -3, "It is the covariance of the start error"),
        ({}, [1, 2], r"mismatch has shape \(2,\)"),
        ({}, -1, "mismatch must be positive semi-definite"),
        ({}, np.inf, "mismatch must be finite"),
        ({"Q": np.ones((1, 1, 1))}, None, "Q varies in time"),
        ({"A": 2, "C": 0}, None, "not detectable"),
    ],
)
def test_bad_input(fields, mismatch, message):
    model = kf.Model(**{"A": 0.5, "C": 1, "Q": 1, "R": 1} | fields)
    with pytest.raises(ValueError, match=message):
        kf.wiener_filter(model, [1.0], mismatch=mismatch)
