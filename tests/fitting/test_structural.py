import warnings

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import kfjax as kf
from kfjax import models
from kfjax._fitting.parameters.parts import part_space

pytestmark = pytest.mark.optimised

NILE = sm.datasets.nile.load_pandas().data.volume.to_numpy()
SUNSPOTS = sm.datasets.sunspots.load_pandas().data.SUNACTIVITY.to_numpy()


def optimum(reference, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return reference.fit(**options)


@pytest.mark.parametrize("y", [NILE, SUNSPOTS], ids=["nile", "sunspots"])
@pytest.mark.slow
def test_a_trend_reaches_the_optimum_of_statsmodels_in_any_units(y):
    best = optimum(sm.tsa.UnobservedComponents(y, "lltrend", use_exact_diffuse=True), disp=0)
    fit = kf.fit(models.trend(), y)
    assert fit.converged
    assert fit.log_likelihood >= best.llf - 1e-4
    assert list(fit.params) == ["trend.level", "trend.slope", "noise"]
    for scale in (1e-9, 1e9):
        other = kf.fit(models.trend(), scale * (y + 1e3))
        assert_allclose(other.loss, fit.loss + (len(y) - 2) * np.log(scale), atol=1e-4)


def test_arma_has_the_estimates_and_standard_errors_of_statsmodels():
    best = optimum(sm.tsa.ARIMA(SUNSPOTS, order=(2, 0, 1)), cov_type="approx")
    fit = kf.fit(models.arma(2, 1), SUNSPOTS)
    assert fit.log_likelihood >= best.llf - 1e-6

    def flat(values):
        return np.hstack([values[f"arma.{name}"] for name in ("mean", "ar", "ma", "variance")])

    assert_allclose(flat(fit.params), best.params, rtol=2e-3)
    assert_allclose(flat(fit.standard_errors()), best.bse, rtol=1e-2)
    assert not fit.model.R.any()


def test_a_variance_of_zero_and_a_mean_beside_a_level_are_not_freed():
    model = models.trend(level=0) + models.seasonal(4, variance=0) + models.arma(1)
    space, layouts, write = part_space(model, NILE[None, :, None])
    assert space.names == ("trend.slope", "arma.ar", "arma.variance", "noise")
    built, _ = write(values := space(layouts[0].start))
    assert_allclose(np.diag(built.Q), [0, values["trend.slope"], 0, 0, 0, values["arma.variance"]])
    assert_allclose(built.A[-1, -1], values["arma.ar"][0])


@pytest.mark.slow
def test_the_co2_forecast():
    y = sm.datasets.co2.load_pandas().data.co2
    fit = kf.fit(models.trend() + models.seasonal(52.18, 3), y[:-104])
    forecast = kf.forecast(fit.model, kf.filter(fit.model, y[:-104]), 104)
    assert np.sqrt(np.mean((forecast.y_mean[:, 0] - y[-104:].to_numpy()) ** 2)) < 0.6


@pytest.mark.slow
def test_a_batch_of_tracks_is_fitted_in_float32():
    with jax.enable_x64(False):
        truth = models.constant_velocity(2, dt=0.1, density=30, noise=[0.01, 4], P0=1)
        keys = jax.random.split(jax.random.key(0), 3)
        ys = jax.vmap(lambda key: kf.simulate(truth, key, 1000).y)(keys)
        start = models.constant_velocity(2, dt=0.1, P0=1)
        fits = jax.vmap(lambda y: kf.fit(start, y))(ys)
    assert fits.converged.all()
    assert_allclose(fits.params["motion.density"], 30, rtol=0.25)
    assert_allclose(fits.params["noise"], 3 * [[0.01, 4]], rtol=0.25)


@pytest.mark.parametrize("gap", [5, 12])
def test_an_autoregression_is_found_from_readings_that_are_never_adjacent(gap):
    y, readings = np.full(10 * gap, np.nan), np.array([1.0, 2, 3, 4, 5, 4, 3, 2, 1, 0])
    y[::gap] = readings
    best = optimum(sm.tsa.ARIMA(readings, order=(1, 0, 0)))
    fit = kf.fit(models.arma(1), y)
    assert_allclose(fit.log_likelihood, best.llf, atol=1e-5)
    assert_allclose(fit.params["arma.ar"], best.arparams ** (1 / gap), 1e-4)


def test_a_moving_average_at_the_edge_has_no_standard_error():
    y = np.diff(np.random.default_rng(1).normal(size=31))
    fit = kf.fit(models.arma(0, 1, mean=None), y)
    errors = fit.standard_errors()
    assert_allclose(fit.params["arma.ma"], -1)
    assert fit.on_bound["arma.ma"].all()
    assert np.isnan(errors["arma.ma"]).all()
    assert_allclose(errors["arma.variance"], fit.params["arma.variance"] * np.sqrt(2 / 30), 1e-3)


@pytest.mark.slow
def test_a_series_without_noise_is_not_called_converged():
    with pytest.warns(RuntimeWarning, match="fits y to round-off"):
        assert kf.fit(models.trend(), 0.1 * np.arange(30)).status == 7


@pytest.mark.slow
def test_the_airline_model_has_the_forecasts_of_statsmodels():
    y = sm.datasets.co2.load_pandas().data.co2.resample("MS").mean().to_numpy()[-144:]
    orders = (0, 1, 1), (0, 1, 1, 12)
    peer = sm.tsa.SARIMAX(y, order=orders[0], seasonal_order=orders[1], use_exact_diffuse=True)
    best = optimum(peer, method="nm", maxiter=2000, xtol=1e-8, ftol=1e-10, disp=0)
    fit = kf.fit(models.arima(*orders), y)
    ahead, expected = kf.forecast(fit.model, kf.filter(fit.model, y), 24), best.get_forecast(24)
    assert_allclose(fit.log_likelihood, best.llf, atol=1e-5)
    assert_allclose(ahead.y_mean[:, 0], expected.predicted_mean, atol=1e-3)
    assert_allclose(ahead.y_cov[:, 0, 0], expected.var_pred_mean, 1e-3)


def test_a_seasonal_search_starts_at_the_given_values_and_writes_their_model():
    given = models.seasonal(5, 1, variance=0) + models.arima(
        ([0.5], 1, [0.3]), ([-0.4], 0, [0.2], 3)
    )
    space, layouts, _ = part_space(given, NILE[None, :, None])
    values = space(layouts[0].start)
    names = ("ar", "ma", "seasonal_ar", "seasonal_ma")
    assert_allclose([values[f"arima.{name}"][0] for name in names], [0.5, 0.3, -0.4, 0.2])
    blank = models.seasonal(5, 1, variance=0) + models.arima((1, 1, 1), (1, 0, 1, 3))
    built, _ = part_space(blank, NILE[None, :, None])[2](values)
    assert_allclose(built.A, given.A, atol=1e-12)
    assert_allclose(built.G, given.G, atol=1e-12)


def two_peaks():
    return np.array(kf.simulate(models.arma([1.3, -0.8], [-1.2, 0.6]), jax.random.key(2), 200).y)


@pytest.mark.slow
def test_a_traced_fit_finds_the_highest_peak_too():
    y = two_peaks()
    fit = jax.jit(lambda y: kf.fit(models.arma(2, 2), y))(y)
    assert fit.converged
    assert_allclose(fit.loss, 282.1, atol=0.05)  # the first start alone ends at 298.7
    peer = sm.tsa.ARIMA(y, order=(2, 0, 2))
    best = optimum(peer, start_params=[0, 1.3, -0.8, -1.2, 0.6, 1])
    assert_allclose(fit.log_likelihood, best.llf, atol=1e-3)


@pytest.mark.parametrize("every", [1, 3])
def test_traced_models_and_records_have_the_same_starts(every):
    def starts(model, y):
        return [layout.start for layout in part_space(model, y[None])[1]]

    model, y = models.arma([1.3, -0.99], 2), two_peaks()
    y[(np.arange(200) % every > 0) | (np.arange(200) % 17 == 0)] = np.nan
    assert_allclose(jax.jit(starts)(model, y), starts(model, y), atol=1e-9, equal_nan=False)
