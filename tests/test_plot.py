import datetime
import sys
from types import SimpleNamespace

import control
import jax
import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal
from statsmodels.tsa.stattools import acf

import kfjax as kf
from kfjax import plot

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")

T = 40
MODEL = kf.Model(A=0.9, C=1, Q=1, R=1, P0=1)
MEAN = np.random.default_rng(0).normal(size=(T, 2))
COV = np.tile(np.diag([0.25, 1.0]), (T, 1, 1))
RESULT = SimpleNamespace(
    mean=MEAN, cov=COV, fault_mean=MEAN, fault_cov=COV, normalized_innovation=MEAN
)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def line(ax, label):
    (found,) = [line for line in ax.lines if line.get_label().startswith(label)]
    return found


def band_at(ax, x):
    points = np.vstack([path.vertices for path in ax.collections[-1].get_paths()])
    heights = points[points[:, 0] == x, 1]
    return heights.min(), heights.max()


def shaped_like(function, *args):
    """A result of the real class and shapes, full of ones, which costs no compilation."""
    shapes = jax.eval_shape(lambda: function(*args))
    return jax.tree.map(lambda leaf: np.ones(leaf.shape, leaf.dtype), shapes)


def test_every_plot_takes_real_results_and_returns_labelled_axes():
    y, faults = MEAN[:, 0], kf.Faults.drift(MODEL, sensors=0, Q=0.1, P0=1)
    filtered = shaped_like(kf.filter, MODEL, y)
    study = kf.monte_carlo(MODEL, MODEL, jax.random.key(0), runs=20, steps=T)
    arguments = {
        "estimates": (filtered, y),
        "measurements": (filtered, y),
        "innovations": (filtered,),
        "autocorrelation": (filtered,),
        "faults": [
            shaped_like(f, MODEL, faults, y) for f in (kf.two_stage_filter, kf.detect_faults)
        ],
        "fit_progress": (kf.tune(lambda model: (model.R[0, 0] - 2) ** 2, MODEL, free="R"),),
        "consistency": (study,),
        "errors": (study,),
        "bode": (kf.Rational([1], [1, 2]),),
    }
    assert sorted(arguments) == plot.__all__
    figure, panels = plt.subplots(len(arguments))
    for (name, given), ax in zip(arguments.items(), panels, strict=True):
        assert getattr(plot, name)(*given, ax=ax) is ax
        assert ax.get_xlabel() and ax.get_ylabel() and np.isfinite(ax.lines[0].get_ydata()).any()
    figure.canvas.draw()
    assert len(plt.get_fignums()) == 1


def test_estimates_show_the_chosen_state():
    truth = kf.Simulation(-MEAN, MEAN, True)
    ax = plot.estimates(RESULT, MEAN + 1, state=1, channel=1, truth=truth, sigmas=3)
    assert_array_equal(line(ax, "estimate ± 3σ").get_ydata(), MEAN[:, 1])
    assert_array_equal(line(ax, "measured").get_ydata(), MEAN[:, 1] + 1)
    assert_array_equal(line(ax, "truth").get_ydata(), -MEAN[:, 1])
    assert_allclose(band_at(ax, 5), MEAN[5, 1] + np.array([-3, 3]))
    assert ax.get_ylim()[1] > MEAN[:, 1].max() + 3


def test_the_dots_come_from_the_sensor_that_measures_the_state():
    model = kf.Model(A=np.eye(3), C=[[1, 0, 0], [0, 0, -2]], Q=1, R=1, y_offset=[0, 20])
    result = SimpleNamespace(mean=np.ones((T, 3)), cov=np.ones((T, 3, 3)), model=model)

    def dots(y=MEAN, **options):
        return line(plot.estimates(result, y, **options), "measured").get_ydata()

    assert_array_equal(dots(), MEAN[:, 0])
    assert_allclose(dots(state=2), (20 - MEAN[:, 1]) / 2)
    assert_array_equal(dots(state=1, channel=1), MEAN[:, 1])
    assert_array_equal(dots(MEAN[:, 1], state=1), MEAN[:, 1])
    with pytest.raises(ValueError, match="No sensor measures state 1 alone.*channel="):
        dots(state=1)


SUM = kf.Model(A=np.eye(2), C=[1, -2], Q=1, R=0.75, y_offset=3, P0=1)
BARE = SimpleNamespace(mean=MEAN, cov=COV)
MIXED = SimpleNamespace(mean=MEAN, cov=COV, model=SUM, outlier=np.arange(T)[:, None] == 7)


def test_a_measurement_lies_in_its_band_and_refused_readings_are_marked():
    y, u, expected = MEAN[:, 0], np.arange(T), MEAN @ [1, -2] + 3
    for ax in (plot.measurements(MIXED, y), plot.estimates(MIXED, y)):
        assert_allclose(line(ax, "estimate").get_ydata(), expected)
        assert_allclose(band_at(ax, 5), expected[5] + 2 * np.sqrt(5) * np.array([-1, 1]))
        assert_array_equal(line(ax, "refused").get_xydata(), [[7, y[7]]])
    assert_array_equal(line(plot.estimates(MIXED, y, state=0), "estimate").get_ydata(), y)
    ax = plot.measurements(BARE, y, u, model=SUM.replace(D=2), noise=False, sigmas=1)
    assert_allclose(band_at(ax, 5), expected[5] + 10 + np.sqrt(4.25) * np.array([-1, 1]))
    with pytest.raises(ValueError, match="give u"):
        plot.measurements(BARE, y, model=SUM.replace(D=2))
    with pytest.raises(ValueError, match="Pass model="):
        plot.measurements(BARE, y)


def test_a_forecast_is_drawn_as_the_measurement_and_follows_its_history():
    forecast = kf.forecast(SUM, kf.Gaussian([1, 2], 1), T)
    ax = plot.estimates(forecast, MEAN[:, 0])
    assert_array_equal(line(ax, "forecast").get_ydata(), forecast.y_mean[:, 0])
    assert_allclose(np.ptp(band_at(ax, 0)), 4 * np.sqrt(5.75))
    weeks = pd.date_range("2024-01-07", periods=10 + T, freq="W")
    ax = plot.measurements(forecast, history=pd.Series(np.ones(10), weeks[:10], name="CO2"))
    assert_allclose(line(ax, "forecast").get_xdata(), mdates.date2num(weeks[10:]))
    assert ax.get_ylabel() == "CO2"
    ax = plot.measurements(forecast, history=np.ones(10), times=weeks[10:])
    assert_allclose(line(ax, "measured").get_xdata(), mdates.date2num(weeks[:10]))


def test_long_alarms_are_named_by_channel():
    statistic = np.isin(np.arange(T), [3, 5, 6, 7, 30]) * 5.0
    channel = (np.arange(T) > 20).astype(int)
    detection = kf.Detection(statistic, np.ones(T), statistic > 1, channel, 2, None, True, None)
    texts = plot.faults(detection, names=["flow", "level", "heat"]).texts
    assert [(text.get_position()[0], text.get_text()) for text in texts] == [
        (5, "flow"),
        (30, "level"),
    ]


def test_bode_takes_a_model_and_a_discrete_system_without_a_step():
    omega = np.array([0.1, 1, 3])
    expected = -20 * np.log10(abs(np.exp(1j * omega) - 0.9))
    for system in (MODEL, MODEL.replace(B=1, G=5), signal.dlti([1], [1, -0.9], dt=None)):
        assert_allclose(plot.bode(system, omega).lines[0].get_ydata(), expected)


@pytest.mark.parametrize("variance", [np.inf, 1e12])
def test_a_vague_start_runs_off_the_plot_and_a_gap_does_not(variance):
    mean, cov = MEAN + 1e6, COV.copy()
    cov[:4, 0, 0], cov[20:24, 0, 0] = variance, 100
    if np.isinf(variance):
        mean[:4] = 0
    ax = plot.estimates(SimpleNamespace(mean=mean, cov=cov))
    low, high = ax.get_ylim()
    assert 1e6 - 30 < low < 1e6 - 20 and 1e6 + 20 < high < 1e6 + 30 and ax.get_xlim()[0] <= 0
    assert band_at(ax, 1)[0] < low and band_at(ax, 1)[1] > high
    assert np.isnan(ax.lines[0].get_ydata()[:4]).all() == np.isinf(variance)


def test_overlaid_curves_each_have_a_legend_entry():
    ax = plot.estimates(RESULT, truth=MEAN, ax=plot.estimates(RESULT, truth=MEAN))
    names = [text.get_text() for text in ax.get_legend().get_texts()]
    assert names == ["truth", "estimate ± 2σ", "estimate ± 2σ"]


def test_a_state_that_is_never_known_and_a_single_step():
    plot.estimates(SimpleNamespace(mean=MEAN, cov=COV + np.inf)).figure.canvas.draw()
    assert plot.estimates(SimpleNamespace(mean=MEAN[:1], cov=COV[:1])).lines[0].get_marker() == "."


DAYS = pd.date_range("2024-03-01", periods=T)


@pytest.mark.parametrize(
    ("index", "expected", "label"),
    [
        (pd.RangeIndex(T), np.arange(T), "step"),
        (pd.Index([f"run {k}" for k in range(T)]), np.arange(T), "step"),
        (pd.RangeIndex(1871, 1871 + T, name="year"), 1871 + np.arange(T), "year"),
        (DAYS, mdates.date2num(DAYS), "time"),
        (DAYS.to_period(), mdates.date2num(DAYS), "time"),
        (DAYS.tz_localize("Asia/Tokyo"), mdates.date2num(DAYS) - 9 / 24, "time"),
        (DAYS - DAYS[0], 86400 * np.arange(T), "time (s)"),
    ],
)
def test_the_time_axis_comes_from_a_pandas_index(index, expected, label):
    y = pd.Series([None, *MEAN[1:, 0]], index, "Float64", "flow")
    ax = plot.estimates(RESULT, y)
    assert_allclose(line(ax, "measured").get_xdata(), expected, rtol=1e-12)
    assert (ax.get_xlabel(), ax.get_ylabel()) == (label, "flow")
    assert ax.get_xlim()[0] > 2 * expected[0] - expected[-1]


def test_times_may_be_a_column_or_a_list_of_dates():
    dates = [datetime.date(2024, 3, 1) + datetime.timedelta(k) for k in range(T)]
    for times in (dates, DAYS.to_series(), DAYS.to_numpy()):
        ax = plot.innovations(RESULT, times=times, channel=1, names=["a", "b"])
        assert_allclose(line(ax, "b").get_xydata(), np.c_[mdates.date2num(DAYS), MEAN[:, 1]])
    ax.figure.canvas.draw()
    assert "Mar" in [tick.get_text() for tick in ax.get_xticklabels()]


def test_autocorrelation_equals_that_of_statsmodels():
    values = MEAN.copy()
    values[::4, 1] = np.nan
    ax = plot.autocorrelation(SimpleNamespace(normalized_innovation=values), lags=6)
    for i, x in enumerate(values.T):
        assert_allclose(line(ax, f"y{i}").get_ydata(), acf(x[~np.isnan(x)], nlags=6)[1:])


def test_alarms_are_shaded_where_they_are_raised():
    statistic = np.where(np.isin(np.arange(T), [5, 20, 21, 22]), 20.0, 1)
    detection = SimpleNamespace(statistic=statistic, threshold=9.0, alarm=statistic > 9)
    with_estimates = plot.faults(RESULT, detection, channel=1, truth=np.ones(T))
    assert_array_equal(line(with_estimates, "f1").get_ydata(), MEAN[:, 1])
    assert_array_equal(line(plot.faults(detection), "statistic").get_ydata(), statistic)
    for ax in (with_estimates, plot.faults(detection)):
        spans = [path.get_extents().intervalx for path in ax.collections[-1].get_paths()]
        assert_array_equal(spans, [[4.5, 5.5], [19.5, 22.5]])


def test_a_fit_that_has_not_converged_says_so():
    fit = SimpleNamespace(history=np.array([5, -1, -3, np.nan]), converged=False)
    curve = line(plot.fit_progress(fit), "least loss: -3, not converged")
    assert_array_equal(curve.get_ydata(), [8, 2, 0])


def test_consistency_draws_each_statistic_in_its_own_band():
    bands = {"nees_band": np.tile([1.5, 2.5], (T, 1)), "nis_band": np.tile([0.8, 1.2], (T, 1))}
    study = SimpleNamespace(nees=np.full(T, 900.0), nis=np.ones(T), **bands)
    ax = plot.consistency(study, statistic="nees")
    assert band_at(ax, 3) == (1.5, 2.5) and ax.get_yscale() == "log"
    assert band_at(plot.consistency(study), 3) == (0.8, 1.2)


def test_bode_agrees_with_scipy_for_every_kind_of_system():
    num, den, omega = [6], [1, 6, 11, 6], np.geomspace(0.1, 100, 50)
    _, gain, phase = signal.bode((num, den), omega)
    systems = [
        kf.Rational(num, den),
        SimpleNamespace(observer=kf.StateSpace(*signal.tf2ss(num, den))),
        control.tf(num, den),
        signal.lti(num, den),
        lambda s: 6 / np.polyval(den, s),
    ]
    ax = None
    for system in systems:
        ax = plot.bode(system, omega, ax=ax)
    for panel, expected in zip(ax.figure.axes, (gain, phase), strict=True):
        assert_allclose([curve.get_ydata() for curve in panel.lines], [expected] * 5, atol=1e-8)


def test_bode_finds_its_own_frequencies():
    omega, gain = plot.bode(lambda s: 1 / ((s / 3e4) ** 2 + s / 3e7 + 1)).lines[0].get_data()
    assert 100 <= omega[0] <= 1e4 and 1e5 <= omega[-1] <= 1e7
    assert gain.max() == pytest.approx(60, abs=1)
    ax = plot.bode(control.ss(0.5, [[1, 2]], 1, 0, 0.1))
    omega, gain = line(ax, "in 1 → out 0").get_data()
    assert omega[-1] == pytest.approx(10 * np.pi)
    assert_allclose(10 ** (gain / 20), abs(2 / (np.exp(0.1j * omega) - 0.5)))
    assert_allclose(plot.bode(lambda s: 10 + 0 * s).lines[0].get_ydata(), 20)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: plot.estimates(MODEL), "Model has no mean"),
        (lambda: plot.estimates(MEAN), "ndarray has no mean"),
        (lambda: plot.estimates(RESULT, state=2), "state must be a whole number from 0 to 1"),
        (lambda: plot.estimates(RESULT, MEAN), "pick one with channel="),
        (lambda: plot.estimates(RESULT, MEAN.T), r"y has shape \(2, 40\)"),
        (lambda: plot.estimates(RESULT, times=[1, 2]), r"times has shape \(2,\)"),
        (lambda: plot.estimates(RESULT, truth=np.ones((T, 3))), "truth has shape"),
        (lambda: plot.estimates(SimpleNamespace(mean=MEAN[None], cov=COV[None])), "a batch"),
        (lambda: jax.eval_shape(lambda y: plot.estimates(RESULT, y), MEAN), "traced"),
        (lambda: plot.innovations(RESULT, ax=[None]), "one matplotlib Axes"),
        (lambda: plot.consistency(RESULT, statistic="mse"), "statistic must be"),
        (lambda: plot.bode(RESULT), "must evaluate at s or z"),
        (lambda: plot.bode(np.exp, [0, 1]), "positive"),
    ],
)
def test_bad_arguments(call, words):
    with pytest.raises(ValueError, match=words):
        call()
    assert not plt.get_fignums()


def test_without_matplotlib_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot.estimates(RESULT)


def test_a_nonlinear_measurement_is_linearised_at_each_estimate():
    model = kf.NonlinearModel(
        f=lambda x, u: x, h=lambda x, u: x[0] * x[1] + u[0], Q=1, R=2, x0=[0, 0], P0=1
    )
    result, u = SimpleNamespace(mean=MEAN, cov=COV, model=model), np.arange(T)
    ax = plot.measurements(result, MEAN[:, 0], u, sigmas=1)
    assert_allclose(line(ax, "estimate").get_ydata(), MEAN.prod(1) + u)
    assert_allclose(np.ptp(band_at(ax, 5)) / 2, np.sqrt(MEAN[5] ** 2 @ [1, 0.25] + 2))
