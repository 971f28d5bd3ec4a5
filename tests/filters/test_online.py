"""Single steps and forecasts."""

import pickle
from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import kfjax as kf
from kfjax._filters.stepwise import live
from tests.oracle import assert_fields, oracle, random_problem
from tests.transforms import assert_differentiable


def test_update_and_predict_in_turn_are_the_filter():
    fields, y, u = random_problem(0)
    model = kf.Model(**fields)
    expected, belief = oracle(model, y, u), kf.Gaussian(model.x0, model.P0)
    likelihood = 0
    for k in range(len(y)):
        belief = kf.update(model.at(k), belief, y[k], u[k])
        assert_allclose(belief.mean, expected.mean[k], 1e-9)
        assert_allclose(belief.cov, expected.cov[k], 1e-9)
        assert_fields(belief, at(expected, k), ["innovation"])
        assert_allclose(belief.innovation_cov, expected.innovation_cov[k], 1e-9)
        likelihood += belief.log_likelihood
        belief = kf.predict(model.at(k), belief, u[k])
    assert_allclose(likelihood, expected.log_likelihood, 1e-9)
    assert_allclose(belief.cov, expected.next.cov, 1e-9)


@given(seed=st.integers(0, 1000), gaps=st.sampled_from([0, 0.5]))
def test_the_host_steps_equal_the_oracle(seed, gaps):
    fields, y, u = random_problem(seed, q=1, varying=False, gaps=gaps)
    model = kf.Model(**fields | {"N": None})
    expected, belief, likelihood = oracle(model, y, u), kf.Gaussian(model.x0, model.P0), 0
    for k in range(len(y)):
        belief = live.update(model, belief, y[k], u[k])
        assert_fields(belief, at(expected, k), ("mean", "cov", "innovation", "innovation_cov"))
        likelihood += float(belief.log_likelihood)
        belief = live.predict(model, pickle.loads(pickle.dumps(belief)), u[k].tolist())
    assert_fields(belief, expected.next, ("mean", "cov"))
    assert_allclose(likelihood, expected.log_likelihood, 1e-9, 1e-9)


def test_a_host_step_gives_jax_arrays_wherever_they_are_first_read():
    model = kf.Model(A=2, C=1, Q=1, R=1)
    belief = kf.predict(model, kf.predict(model, kf.update(model, kf.Gaussian(0, 1), 4)))
    assert_allclose(jax.jit(lambda: 2 * belief.mean)(), [16])
    with jax.enable_x64(False):
        assert belief.cov.dtype == np.float64
    assert_allclose([belief.mean[0], belief.cov[0, 0], belief._factor[0, 0] ** 2], [8, 13, 13])
    assert jax.tree.structure(belief) == jax.tree.structure(kf.Gaussian(0, 1))
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(belief))


def at(result, k):
    names = "mean", "cov", "innovation", "innovation_cov"
    return SimpleNamespace(**{name: getattr(result, name)[k] for name in names})


def test_a_scan_can_carry_the_result_of_update():
    fields, y, _ = random_problem(0, varying=False, full=False)
    y[0] = np.nan
    model = kf.Model(**fields)

    def step(belief, y):
        belief = kf.update(model, kf.predict(model, belief), y)
        return belief, belief.log_likelihood

    last, likelihoods = jax.lax.scan(step, kf.Gaussian(model.x0, model.P0), y[1:])
    expected = oracle(model, y)
    assert_allclose(last.cov, expected.cov[-1], 1e-9)
    assert_allclose(likelihoods.sum(), expected.log_likelihood, 1e-9)
    with pytest.raises(AttributeError, match="read it inside the function"):
        _ = last.innovation


def test_a_variance_may_be_missing_with_its_reading():
    model = kf.Model(A=1, C=1, Q=1, R=np.array([np.nan, 1]).reshape(2, 1, 1)).at(0)
    belief = kf.predict(model, kf.update(model, kf.Gaussian(3, 1), np.nan))
    assert_allclose([belief.mean[0], belief.cov[0, 0]], [3, 2])
    with pytest.raises(ValueError, match="R is NaN"):
        kf.update(model, belief, 1.0)


def test_forecast_is_the_filter_without_data():
    fields, y, u = random_problem(1)
    model = kf.Model(**fields)
    result = kf.forecast(model, kf.Gaussian(model.x0, model.P0), len(y), u)
    expected = oracle(model, np.full_like(y, np.nan), u)
    assert_allclose(result.mean, expected.pred_mean, 1e-9)
    assert_allclose(result.cov, expected.pred_cov, 1e-9)
    assert_allclose(result.y_cov, expected.innovation_cov, 1e-9)
    to_y = np.einsum("kij,kj->ki", model.D, u) + model.y_offset
    assert_allclose(result.y_mean, np.einsum("kij,kj->ki", model.C, result.mean) + to_y, 1e-9)


def test_scalars_by_hand():
    model = kf.Model(A=2, C=1, Q=1, R=1)
    belief = kf.update(model, kf.Gaussian(0, 1), 4)
    assert_allclose([belief.mean[0], belief.cov[0, 0]], [2, 0.5])
    assert_allclose(kf.forecast(model, belief, 3).y_cov.ravel(), [1.5, 4, 14])


@pytest.mark.slow
def test_derivatives_and_lowering():
    def scalar(p):
        model = kf.Model(A=p[0], C=1, Q=p[1], R=p[2], N=0.1)
        belief = kf.predict(model, kf.update(model, kf.Gaussian(1, 2), p[3]))
        ahead = kf.forecast(model, belief, 3)
        return jnp.sum(ahead.y_mean**2) + ahead.y_cov.sum()

    assert_differentiable(scalar, np.array([0.9, 0.5, 2.0, 3.0]))


def test_a_second_update_is_refused_where_it_would_lose_what_the_first_told_of_the_noise():
    model = kf.Model(A=0.9, C=[[1], [1]], Q=1, R=1, N=[[0.6, 0.6]])
    with pytest.raises(ValueError, match="to one update"):
        kf.update(model, kf.update(model, kf.Gaussian(0, 1), [2, np.nan]), [np.nan, 1])
    ahead = kf.predict(model, kf.update(model, kf.Gaussian(0, 1), [2, 1]))
    assert_allclose([ahead.mean[0], ahead.cov[0, 0]], [1.5, 0.31])


def test_a_prediction_after_an_update_with_N_takes_its_own_model():
    model = kf.Model(A=0.9, C=1, Q=1, R=1, N=0.5, P0=1)
    belief = kf.update(model, kf.Gaussian(0, 1), 2.0)
    assert_allclose(kf.predict(model.replace(Q=100.3), belief).cov, 100.13)
    for changed in model.replace(A=0.2, G=3), model.replace(N=-0.1):
        assert_fields(kf.predict(changed, belief), oracle(changed, [[2.0]]).next, ("mean", "cov"))
    other_sensor = model.replace(C=2, N=0.1)
    assert_fields(kf.predict(other_sensor, belief), oracle(model, [[2.0]]).next, ("mean", "cov"))
    inflated = eqx.tree_at(lambda belief: belief.cov, belief, belief.cov + 10)
    assert_allclose(kf.predict(model, inflated).cov, 0.83 + 8.1)
    with pytest.raises(ValueError, match="N of the last update must fit"):
        kf.predict(model.replace(Q=0.01, N=None), belief)
    with pytest.raises(ValueError, match="as many"):
        kf.predict(model.replace(G=[[1, 1]], Q=1, N=None), belief)


@pytest.mark.slow
def test_a_batch_of_loops_equals_the_filter_whether_or_not_it_shares_covariances():
    fields, y, _ = random_problem(0, n=2, varying=False, full=False)

    def by_loop(P0, y):
        def step(belief, y):
            belief = kf.update(model, belief, y)
            return kf.predict(model, belief), belief.mean

        return jax.lax.scan(step, kf.Gaussian(model.x0, P0), y)[1]

    def by_filter(P0, y):
        return kf.filter(model.replace(P0=P0), y).mean

    def batch(run):
        return jax.jit(jax.value_and_grad(lambda *both: jnp.sum(jax.vmap(run)(*both) ** 2)))

    model, ys = kf.Model(**fields), y * np.arange(1.0, 36)[:, None, None]
    ours, expected = batch(by_loop), batch(by_filter)
    for P0 in np.ones(35), np.linspace(1, 2, 35):
        jax.tree.map(lambda *pair: assert_allclose(*pair, 1e-9), ours(P0, ys), expected(P0, ys))


def test_a_step_of_any_length_equals_discretize_and_compiles_once(compilations):
    plant = kf.ContinuousModel(A=[[0, 1], [-4, -0.5]], B=[0, 1], C=[1, 0], Q=2, R=1, sampled=True)
    motion = kf.models.constant_velocity(density=3)
    belief = kf.update(plant, kf.Gaussian([1, 2], [3, 4]), 5.0)
    assert_allclose(belief.mean, [4, 2])

    def both(dt):
        return kf.predict(plant, belief, 1.0, dt=dt), kf.predict(motion, belief, dt=dt)

    for still in both(0):
        assert_fields(still, belief, ("mean", "cov"))
    with compilations() as found:
        moved = both(0.37)
    assert not found
    assert_fields(moved[0], kf.predict(plant.discretize(0.37), belief, 1.0), ("mean", "cov"))
    expected = kf.predict(kf.models.constant_velocity(density=3, dt=0.37), belief)
    assert_fields(moved[1], expected, ("mean", "cov"))
    with pytest.raises(ValueError, match="dt must be positive or zero"):
        both(-1)
    edited = motion.replace(A=[[1, 1], [0, 0.5]]), motion.replace(x_offset=[1, 2])
    for model in (kf.models.trend(), kf.models.trend(level=0, slope=0), *edited):
        with pytest.raises(ValueError, match="knows its continuous form"):
            kf.predict(model, belief, dt=1)
    traced = jax.jit(lambda model: kf.predict(model, belief, dt=0.37).mean)
    assert_allclose(traced(motion), expected.mean)
    assert np.isnan(traced(edited[0])).all()


@pytest.mark.slow
def test_an_odes_step_of_any_length():
    rest = {"Q": 2, "R": 1, "x0": 0, "P0": 1}
    ode = kf.NonlinearModel.from_ode(lambda x, u: -x, h=lambda x, u: x, dt=0.1, **rest)
    ahead = jax.jit(jax.vmap(lambda dt: kf.predict(ode, kf.Gaussian(1, 3), dt=dt)))
    dt = np.array([0, 0.3, 5, -1])
    assert_allclose(
        ahead(dt).mean[:, 0], np.where(dt < 0, np.nan, np.exp(-dt)), 1e-3, 1e-4, equal_nan=True
    )
    assert_allclose(ahead(dt).cov[:3, 0, 0], 1 + 2 * np.exp(-2 * dt[:3]), 1e-3)


def test_failures():
    model = kf.Model(A=2, B=1, C=1, Q=0, R=0)
    with pytest.raises(ValueError, match="singular"):
        kf.update(model, kf.Gaussian(0, 0), 1.0)
    assert np.isnan(jax.jit(kf.update)(model, kf.Gaussian(0, 0), 1.0).mean).all()
    with pytest.raises(ValueError, match="y holds infinity"):
        kf.update(model.replace(R=1), kf.Gaussian(0, 1), np.inf)
    with pytest.raises(ValueError, match="u is needed"):
        kf.predict(model, kf.Gaussian(0, 1))
    with pytest.raises(ValueError, match="belief.cov must be positive semi-definite"):
        kf.predict(model, kf.Gaussian(0, -1), 0.0)
    with pytest.raises(ValueError, match=r"belief.mean has shape \(2,\), but \(1,\)"):
        kf.predict(model, kf.Gaussian([0, 0], 1), 0.0)
    with pytest.raises(ValueError, match="overflows"):
        kf.forecast(model, kf.Gaussian(1, 1), 2000, np.zeros(2000))
