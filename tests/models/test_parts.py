import pickle

import control
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import kfjax as kf
from kfjax import models
from kfjax._fitting.parameters.guesses import free_numbers
from kfjax._models.parts.unknowns import coefficients
from tests.oracle import joint_gaussian
from tests.transforms import gappy, plant, table

RNG = np.random.default_rng(0)
X = RNG.normal(size=(36, 2))
Y = RNG.normal(size=30).cumsum() + X[:30] @ [1, -2]
Y[[7, 20]] = np.nan


def series(X):
    return (
        models.trend(level=0.3, slope=0.02, noise=0.5)
        + models.seasonal(4, variance=0.1, noise=0)
        + models.arma([0.6], variance=0.7)
        + models.regression(X, noise=0)
    )


def measurement_moments(model, steps, u=None):
    mean, cov = joint_gaussian(model.replace(P0=model._start_cov()), steps, u)
    first = (steps + 1) * len(model.x0)
    return mean[first:], cov[first:, first:]


@pytest.mark.slow
def test_the_shares_of_a_sum_are_those_of_statsmodels():
    reference = sm.tsa.UnobservedComponents(
        Y,
        "lltrend",
        freq_seasonal=[{"period": 4.5, "harmonics": 2}],
        autoregressive=1,
        exog=X[:30],
        mle_regression=False,
        use_exact_diffuse=True,
    ).smooth([0.5, 0.3, 0.02, 0.1, 0.7, 0.6])
    model = sum(
        [
            models.trend(level=0.3, slope=0.02, noise=0.25),
            models.seasonal(4.5, variance=0.1, noise=0.25),
            models.arma([0.6], variance=0.7),
            models.regression(X[:30], noise=0),
        ]
    )
    smoothed = kf.smooth(model, Y)
    assert_allclose(smoothed.log_likelihood, reference.llf, rtol=1e-8)
    trend, season = model.share(smoothed, "trend"), model.share(smoothed, "seasonal")
    assert_allclose(trend.mean[:, 0], reference.level.smoothed, atol=1e-6)
    assert_allclose(trend.cov[:, 0, 0], reference.level.smoothed_cov, rtol=1e-4)
    assert_allclose(trend.state_mean[:, 1], reference.trend.smoothed, atol=1e-6)
    assert_allclose(season.mean[:, 0], reference.freq_seasonal[0].smoothed, atol=1e-6)
    total = sum(model.share(smoothed, name).mean for name in model.names)
    assert_allclose(total[:, 0], reference.smoother_results.smoothed_forecasts[0], atol=1e-6)


def test_new_regressors_give_the_model_over_other_steps():
    past = series(X[:30])
    assert jax.tree.all(jax.tree.map(np.array_equal, past.with_regressors(X), series(X)))
    two = models.regression(X[:30, 0]) + models.regression(X[:30, 1])
    future = two.with_regressors(X[30:, 0]).with_regressors(X[30:, 1], "regression_2")
    assert_allclose(future.C[:, 0], X[30:])


def test_a_horizon_as_long_as_the_record_does_not_keep_its_regressors():
    two = models.regression(X[:18, 0]) + models.regression(X[:18, 1])
    half = two.with_regressors(X[18:, 0])
    assert_allclose(half.C[:, 0], X[18:] * [1, 0])
    future = half.with_regressors(X[18:, 1], "regression_2")
    assert eqx.tree_equal(future, models.regression(X[18:, 0]) + models.regression(X[18:, 1]))
    ahead = kf.forecast(future, kf.filter(two, Y[:18]), 18)
    assert_allclose(two.share(ahead, "regression").mean[:, 0], X[18:, 0] * ahead.mean[:, 0])


@pytest.mark.slow
def test_a_coefficient_that_y_never_sees_may_stay_unknown():
    def forecast(X, future):
        model = models.trend(slope=None) + models.regression(X[:30])
        ahead = kf.forecast(model.with_regressors(future), kf.filter(model, Y), 6)
        return ahead, model.share(ahead, "regression")

    padded = X * [1, 0]
    (ahead, share), (short, own) = forecast(padded, padded[30:]), forecast(X[:, :1], X[30:, :1])
    assert_allclose([ahead.y_mean, share.mean], [short.y_mean, own.mean])
    assert_allclose([ahead.y_cov, share.cov], [short.y_cov, own.cov])
    assert np.isinf(ahead.cov[:, 2, 2]).all()
    with pytest.raises(ValueError, match="infinite variance"):
        forecast(padded, X[30:])


def test_arima_beside_a_regression_has_the_likelihood_of_statsmodels(tmp_path):
    model = models.arima(([0.5], 1, [0.3]), ([-0.4], 1, [0.2], 2), variance=2)
    model += models.regression(X[:30], noise=0)
    kf.save(tmp_path / "arima.npz", model)
    assert eqx.tree_equal(kf.load(tmp_path / "arima.npz"), model)
    orders = {"order": (1, 1, 1), "seasonal_order": (1, 1, 1, 2)}
    options = {"mle_regression": False, "use_exact_diffuse": True}
    peer = sm.tsa.SARIMAX(Y, X[:30], **orders, **options).filter([0.5, 0.3, -0.4, 0.2, 2])
    assert_allclose(kf.log_likelihood(model, Y), peer.llf, 1e-8)


@given(st.floats(2, 30) | st.integers(2, 30))
def test_a_season_repeats_and_every_state_shows(period):
    model = models.seasonal(period)
    poles = np.linalg.eigvals(model.A)
    assert_allclose(np.exp(1j * np.angle(poles) * period), 1, atol=1e-9)
    assert len(poles) == 2 * (period // 2) - (period % 2 == 0)
    assert np.abs(np.asarray(model.C) @ np.linalg.eig(model.A)[1]).min() > 0.5


@pytest.mark.parametrize("ar, ma", [([0.5, 0.2], [0.3]), ([], [0.4, -0.2]), ([0.1, 0, 0.6], [])])
def test_arma_has_the_autocovariance_of_its_polynomials(ar, ma):
    mean, cov = measurement_moments(models.arma(ar, ma, variance=2, mean=3), 6)
    process = sm.tsa.ArmaProcess.from_coeffs(ar, ma)
    assert_allclose(cov[0], 2 * process.acovf(6), atol=1e-10)
    assert_allclose(mean, 3)


@given(st.lists(st.floats(-0.3, 0.3), min_size=3, max_size=3))
def test_free_numbers_and_stable_polynomials_map_onto_each_other(a):
    assert_allclose(coefficients(free_numbers(np.array(a))), a, atol=1e-12)
    assert np.abs(np.roots(np.r_[1, -coefficients(4 * np.array(a))])).max() < 1


@pytest.mark.parametrize("when", [{"dt": 0.3}, {"times": [0, 0.1, 0.5, 2]}], ids=str)
@pytest.mark.parametrize(
    "make, order", [(models.constant_velocity, 2), (models.constant_acceleration, 3)]
)
def test_motion_is_the_exact_discretisation(make, order, when):
    model, n = make(2, density=[2, 5], noise=0.1, **when), 2 * order
    steps = np.diff(when["times"]) if "times" in when else [when["dt"]]
    F, W = np.eye(n, k=2), np.diag([0] * (n - 2) + [2, 5])
    for k, dt in enumerate(steps):
        van_loan = scipy.linalg.expm(dt * np.block([[-F, W], [0 * F, F.T]]))
        A, G, Q = (np.asarray(getattr(model.at(k), name)) for name in "AGQ")
        assert_allclose(A, van_loan[n:, n:].T, atol=1e-12)
        assert_allclose(G @ Q @ G.T, A @ van_loan[:n, n:], atol=1e-12)
    assert_allclose(model.C, np.eye(2, n))


def test_coloured_noise_adds_its_covariance_through_the_plant():
    A, G, C = np.array([[0.5, 1], [0, 0.3]]), np.array([[1], [0.5]]), np.array([[1, 0], [1, 1]])
    model = kf.Model(A=A, B=[1, 2], G=G, C=C, Q=0.4, R=0.2, N=[[0.1, 0]], P0=2, x0=[1, 2])
    process, sensor = control.tf([1, 0.2], [1, -0.7], True), (0.9, 0.5, 2, 0.3)
    u = np.arange(5.0)[:, None]
    mean, cov = measurement_moments(models.colored(model, process=process, sensor=sensor), 5, u)

    def autocovariance(*system):
        h = scipy.signal.dimpulse((*system, 1), n=400)[1][0][:, 0]
        return scipy.linalg.toeplitz([h[k:] @ h[: len(h) - k] for k in range(5)])

    reach = [C @ np.linalg.matrix_power(A, k) @ G for k in range(5)]
    T = np.block([[reach[i - j - 1] * (i > j) for j in range(5)] for i in range(5)])
    white_mean, white = measurement_moments(model, 5, u)
    colour = T @ autocovariance([1, 0.2], [1, -0.7]) @ T.T
    assert_allclose(cov, white + colour + np.kron(autocovariance(*sensor), np.eye(2)), atol=1e-9)
    assert_allclose(mean, white_mean)


def test_a_continuous_plant_takes_a_continuous_filter():
    plant = kf.ContinuousModel(A=0, C=1, Q=0, R=0.1, diffuse=True, sampled=True)
    model = models.colored(plant, sensor=scipy.signal.lti([3], [1, 2]))
    assert model.sampled
    assert model.diffuse == (True, False)
    assert_allclose(model.C @ model._start_cov() @ model.C.T, 3**2 / (2 * 2))
    with pytest.raises(ValueError, match="D = 0"):
        models.colored(plant, sensor=(-1, 1, 1, 1))


def test_a_sum_keeps_its_parts_when_it_is_copied(tmp_path):
    model = series(X)
    kf.save(tmp_path / "sum.npz", model)
    assert eqx.tree_equal(kf.load(tmp_path / "sum.npz"), model)
    copies = model.replace(R=2), model.at(slice(5)), pickle.loads(pickle.dumps(model))
    assert {copy.names for copy in copies} == {("trend", "seasonal", "arma", "regression")}
    assert type(models.trend().replace(G=[1, 0], Q=1)) is kf.Model
    assert (models.seasonal(7) + models.seasonal(30.4, 2)).names == ("seasonal", "seasonal_2")
    assert (models.trend(level=np.float32(1)) + models.regression(np.float32(X))).A.dtype == "f4"


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: models.seasonal(1.5), "at least 2"),
        (lambda: models.seasonal(7, 4), "half the period"),
        (lambda: models.seasonal(24) + models.seasonal(168), "cycle of 24 steps"),
        (lambda: models.trend() + models.regression(np.ones(5)), "both hold a level"),
        (lambda: models.trend(level=-1), "level is a variance"),
        (lambda: models.arma([1.0]), "stationary"),
        (lambda: models.arima((1, 1)), r"order must be \(p, d, q\)"),
        (lambda: models.arima((1, -1, 0)), "whole number of differences"),
        (lambda: models.arima((0, 0, 0), (1, 0, 0, 1)), "at least 2 steps"),
        (lambda: models.arima((0, 0, 0), ([1.0], 0, 0, 4)), "seasonal ar must be stationary"),
        (lambda: models.arima((0, 1, 1)) + models.trend(), "both hold a level"),
        (lambda: models.arma(-1), "order of at least 0"),
        (lambda: models.regression([1, np.nan]), "X must be finite"),
        (lambda: models.regression(X) + models.regression(X[:5]), "as many steps"),
        (lambda: models.seasonal(7) + models.constant_velocity(2), "same outputs"),
        (lambda: models.trend() + kf.Model(A=1, C=1, Q=1, R=1), "Only the parts"),
        (lambda: models.trend().states("season"), "no part 'season': use trend"),
        (lambda: models.trend().with_regressors(X, "trend"), "not a regression"),
        (lambda: models.colored(models.trend()), "Give a shaping filter"),
        (lambda: models.colored(models.trend(), sensor=(1, 1, 1)), "stable"),
        (lambda: models.colored(models.trend(), sensor=control.tf(1, [1, 1])), "continuous time"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def _parts(theta, y):
    model = models.seasonal(3 * theta[0], 1) + models.arma(0.3 * theta[1], theta[2:])
    return model.share(kf.filter(model.replace(diffuse=False, P0=1), gappy(y)[:, 0]), "arma").mean


def _colored(theta, y):
    shaping = 0.5 * theta[0], jnp.ones((1, 3)) * theta[None], np.ones((3, 1)), 0
    return kf.log_likelihood(models.colored(plant(theta), sensor=shaping), gappy(y))


def _motion(theta, y):
    return models.constant_acceleration(2, dt=theta[0], density=theta[1:]).G * y[0, 0]


test_transformations = table(parts=_parts, colored=_colored, motion=_motion)


@pytest.mark.slow
@pytest.mark.parametrize("seasonal", [(0, 0, 0, 0), ({2: 0.3}, 1, 0, 4)])
def test_a_drift_and_chosen_lags_against_statsmodels(seasonal):
    w = np.random.default_rng(0).normal(size=300)
    y = (
        0.4 * np.arange(300)
        + scipy.signal.lfilter([1, 0, 0.3], [1, -0.5, 0, 0, 0, 0.2], w).cumsum()
    )
    P, D, _, period = seasonal
    y = scipy.signal.lfilter([1], [1, 0, 0, 0, -1], y) if D else y
    fit = kf.fit(models.arima(({1: 0, 5: 0}, 1, {2: 0}), seasonal, drift=True), y)
    # A drift is a regression on the series whose differences are all one.
    ramp = scipy.signal.lfilter([1], [1, 0, 0, 0, -D], np.arange(312.0))[:, None]
    theirs = sm.tsa.SARIMAX(
        y, ramp[:300], ([1, 5], 1, [2]), ([2] if P else 0, D, 0, period), use_exact_diffuse=True
    )
    names = ["drift", "ar", "ma", *["seasonal_ar"] * D, "variance"]
    params = np.hstack([fit.params[f"arima.{name}"] for name in names])
    expected = theirs.filter(params).get_forecast(12, exog=ramp[300:])
    found = kf.forecast(fit.model, kf.filter(fit.model, y), 12)
    assert_allclose(found.y_mean[:, 0], expected.predicted_mean, 1e-8)
    assert_allclose(found.y_cov[:, 0, 0], expected.var_pred_mean, 1e-7)
    assert theirs.loglike(params) >= theirs.fit(disp=False).llf - 1e-4
    assert not fit.model.A[1:4, 0].any() and fit.model.G[1, 0] == 0


@pytest.mark.slow
def test_a_known_drift_in_a_sum():
    model = models.arma({2: 0.5}, mean=None, variance=0) + models.arima((0, 1, 0), drift=2)
    assert_allclose(kf.forecast(model, kf.filter(model, [1, 5.0]), 3).y_mean[:, 0], [7, 9, 11])


@pytest.mark.slow
def test_a_full_set_of_dummies_determines_the_forecast():
    X, y = np.eye(4)[np.arange(44) % 4], np.random.default_rng(0).normal(size=40)

    def ahead(X, y, start=lambda result: result.next):
        model = models.trend(slope=None) + models.regression(X[:40])
        return kf.forecast(model.with_regressors(X[40:]), start(kf.filter(model, y)), 4)

    expected = ahead(X[:, 1:], y)
    for found in (ahead(X, y), jax.jit(lambda y: ahead(X, y, lambda result: result))(y)):
        assert found.ok and np.isinf(found.cov).any()
        assert_allclose(found.y_mean, expected.y_mean, 1e-9, equal_nan=False)
        assert_allclose(found.y_cov, expected.y_cov, 1e-9, equal_nan=False)
    with pytest.raises(ValueError, match="did not fix every diffuse state"):
        ahead(np.vstack([X[:40], np.ones((4, 4))]), y)


@pytest.mark.slow
def test_the_derivative_for_a_step_of_no_length():
    def ahead(dt):
        belief = kf.predict(models.constant_velocity(1, density=3), kf.Gaussian([1, 2], 1), dt=dt)
        return belief.mean[0] + 10 * belief.cov[1, 1] + 100 * belief.cov[0, 1]

    assert_allclose(jax.grad(ahead)(0.0), 2 + 10 * 3 + 100)


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: models.seasonal(86_400), "86,400 states.*a few harmonics"),
        (lambda: models.seasonal(1e30), "the limit is 4,096"),
        (lambda: models.arima((0, 0, 0), (0, 1, 0, 86_400)), "the limit is"),
        (lambda: models.arima((0, 10**9, 0)), "the limit is"),
        (lambda: models.arma(10**10), "the limit is"),
        (lambda: models.arma({10**10: 0.1}), "the limit is"),
        (lambda: models.regression(np.ones((2, 10**5))), "first axis"),
        (lambda: models.constant_velocity(10**6), "the limit is"),
        (lambda: kf.forecast(models.trend(), kf.Gaussian([0, 0], 1), 10**12), "GiB"),
        (lambda: models.arma({0: 0.5}), "Each lag of ar"),
        (lambda: models.arma({12: 1.1}), "must be stationary"),
        (lambda: models.arima((1, 0, 0), drift=True), "use mean"),
    ],
)
def test_what_cannot_be_built_is_refused_at_once(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_forecast_needs_the_regressors_of_every_regression():
    model = models.regression(np.arange(5.0)) + models.regression(np.cos(np.arange(5)), name="b")
    with pytest.raises(ValueError, match="lacks the regressors of 'b'"):
        kf.forecast(model.with_regressors([1, 2]), kf.Gaussian([1, 1], 1), 2)
