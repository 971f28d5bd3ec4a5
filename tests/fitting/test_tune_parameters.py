import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import lsq_linear

import kfjax as kf

pytestmark = pytest.mark.filterwarnings("error:The fit did not converge")

RNG = np.random.default_rng(0)
M = RNG.normal(size=(12, 5))
TARGET = M @ [2, -1, 0.2, -0.1, 1] + 0.3 * RNG.normal(size=12)


def squares(p):
    return jnp.sum((M.copy() @ p["w"] - TARGET.copy()) ** 2)  # JAX remembers an array's dtype


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(
    ("low", "high"),
    [
        (-0.4, 0.4),
        (0, None),
        (None, 0),
        (-1e20, 0.3),
        ([-np.inf, 0, -1, -9, 0], [1, 1, 0, 9, np.inf]),
    ],
)
def test_bounded_least_squares_agree_with_scipy(low, high, x64):
    ends = -np.inf if low is None else low, np.inf if high is None else high
    best = lsq_linear(M, TARGET, ends, "bvls")
    with jax.enable_x64(x64):
        fit = kf.tune_parameters(squares, {"w": [0] * 5}, bounds={"w": (low, high)})
    w, active = np.asarray(fit.params["w"]), best.active_mask != 0
    assert active.any()
    assert_allclose(w, best.x, atol=1e-6 if x64 else 2e-3)
    assert_array_equal(fit.on_bound["w"], active)
    assert_array_equal(w[active], best.x[active].astype(w.dtype))
    assert "on a bound" in repr(fit)
    assert fit.summary().count("on a bound") == active.sum()


def test_an_optax_optimiser_keeps_within_bounds():
    bounds, adam = {"w": (-0.4, 0.4)}, optax.adam(0.02)
    fit = kf.tune_parameters(squares, {"w": np.zeros(5)}, bounds=bounds, optimizer=adam)
    assert_allclose(fit.params["w"], lsq_linear(M, TARGET, bounds["w"], "bvls").x, atol=1e-3)


@pytest.mark.slow
def test_bounds_under_vmap_and_grad():
    def tuned(target, high):
        def loss(p):
            return 1 + (p["a"] - target) ** 2 + (p["v"] - p["a"]) ** 2

        bounds = {"a": (0, high)}
        fit = kf.tune_parameters(loss, {"a": 1, "v": 1}, covariances="v", bounds=bounds)
        return fit.params["v"], (fit.on_bound["a"], fit.status)

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        both = jax.jit(jax.vmap(jax.value_and_grad(tuned, (0, 1), has_aux=True)))
        (v, (on_bound, status)), gradient = both(jnp.full(3, 3.0), jnp.array([2, 5, 0.5]))
    assert_allclose(v, [2, 3, np.nan], 1e-6, equal_nan=True)
    assert_array_equal(on_bound, [True, False, False])
    assert_array_equal(status, [0, 0, 4])
    assert_allclose(np.array(gradient)[:, :2], [[0, 1], [1, 0]], atol=1e-6)


def test_covariances_stay_positive_definite():
    target = np.array([[1, 2], [2, 1]])  # its eigenvalues are 3 and -1

    def loss(p):
        return jnp.sum((p["P"] - target) ** 2) + jnp.sum((p["v"] - jnp.array([-1, 1e3])) ** 2)

    start = {"P": [[1e6, 0], [0, 0]], "v": np.ones(2)}
    fit = kf.tune_parameters(loss, start, covariances=("P", "v"))
    assert_allclose(fit.params["P"], np.full((2, 2), 1.5), 1e-5)
    assert np.linalg.eigvalsh(fit.params["P"]).min() > 0
    assert_allclose(fit.params["v"], [0, 1e3], atol=1e-5)
    assert fit.on_bound is None


def test_a_faults_and_a_network_are_tuned_together():
    x = RNG.normal(size=(20, 2))
    faults = kf.Faults(A=1, Q=1, P0=1, to_output=1)

    def loss(p):
        misfit = jax.vmap(p["net"])(x)[:, 0] - x @ np.array([2, -1]) - 3
        return jnp.sum(misfit**2) + jnp.sum((p["faults"].Q + 1) ** 2 + (p["faults"].A - 0.5) ** 2)

    start = {"net": eqx.nn.Linear(2, 1, key=jax.random.key(0)), "faults": faults}
    fit = kf.tune_parameters(loss, start, bounds={"faults.A": (0.8, 1)})
    assert_allclose(fit.params["net"].weight, [[2, -1]], 1e-6)
    faults = fit.params["faults"].replace()
    assert_allclose([faults.A.item(), faults.Q.item()], [0.8, 0], atol=1e-7)


@pytest.mark.slow
def test_the_best_mismatch_of_a_batch_is_the_spread_of_its_starts():
    model = kf.Model(A=0.95, C=1, Q=0.01, R=1, P0=1)
    truth = model.replace(P0=kf.steady_state(model).pred_cov + 9)
    keys = jax.random.split(jax.random.key(0), 4000)
    runs = jax.vmap(lambda key: kf.simulate(truth, key, 8))(keys)

    def loss(p):
        means = jax.vmap(lambda y: kf.wiener_filter(model, y, mismatch=p["mismatch"]).mean)(runs.y)
        return jnp.mean((means - runs.x) ** 2)

    fit = kf.tune_parameters(loss, {"mismatch": 1e8}, covariances=("mismatch",))
    assert_allclose(fit.params["mismatch"], 9, 0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {"w": (0, 2)}}, r"params\['w'\]\[3\] starts at 3, outside its bounds \(0, 2\)"),
        ({"bounds": {"w": (9, 0)}}, "low < high"),
        ({"bounds": {"w": (np.nan, 9)}}, "low < high"),
        ({"bounds": {"w": 9}}, r"must be \(low, high\)"),
        ({"bounds": {"w": (0, [9, 9])}}, r"bound of params\['w'\] has shape \(2,\)"),
        ({"bounds": {"v": (0, 9)}}, "bounds names 'v', but params has P, Q, w"),
        ({"covariances": "v"}, "covariances names 'v'"),
        ({"covariances": "P"}, r"params\['P'\] must be positive semi-definite"),
        ({"covariances": "Q", "bounds": {"Q": (-9, 9)}}, "cannot have bounds"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        kf.tune_parameters(squares, {"w": np.arange(5), "P": -np.eye(2), "Q": np.eye(2)}, **options)
