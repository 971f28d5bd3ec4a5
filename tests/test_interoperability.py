import io
import subprocess
import sys
from pathlib import Path

import control
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pandas as pd
import polars as pl
import pytest
from jax import export
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer import MCMC, NUTS
from scipy import signal, stats

import kfjax as kf
from kfjax import plot

T = 60
WALK = kf.Model(A=1, C=[[1], [1]], Q=0.5, R=[1, 4], P0=10)


@pytest.fixture
def readings():
    y = np.random.default_rng(0).integers(-5, 5, (T, 2)).astype(float)
    y[3, 0] = y[7] = np.nan
    return y


# pandas


@pytest.mark.parametrize(
    "dtypes",
    [("float64", "float64"), ("Float64", "Float64"), ("Int64", "Float32"), ("Int8", "object")],
)
def test_pandas_columns_of_any_numeric_kind(readings, dtypes):
    frame = pd.DataFrame(readings, pd.period_range("2020", periods=T, freq="M"), ["a", "b"])
    frame = frame.astype(dict(zip("ab", dtypes, strict=True)))
    assert_array_equal(kf.filter(WALK, frame).mean, kf.filter(WALK, readings).mean)


def test_a_column_of_dates_is_not_a_measurement():
    frame = pd.DataFrame({"when": pd.date_range("2020", periods=T), "level": 1.0})
    with pytest.raises(ValueError, match="y must be.*dates"):
        kf.filter(WALK, frame)


def test_a_time_index_gives_the_steps_in_seconds():
    # The clocks go forward between the first two stamps.
    stamps = ["2024-03-31 01:59:58", "2024-03-31 03:00:00", "2024-03-31 03:00:00.5"]
    index = pd.DatetimeIndex(pd.to_datetime(stamps, format="ISO8601")).tz_localize("Europe/Oslo")
    plant = kf.ContinuousModel(A=-1, C=1, Q=1, R=1, P0=1, sampled=True)
    for times in (index, index.to_series(), index - index[0], index.as_unit("ms")):
        assert_allclose(plant.discretize(times=times).A[:, 0, 0], np.exp([-2, -0.5, -0.5]))


def test_a_frame_comes_out_labelled_like_the_one_that_went_in(readings):
    index = pd.date_range("2020", periods=T, tz="UTC", name="day")
    frame = pd.DataFrame(readings, index, ["gauge", "radar"]).astype("Float64")
    result = kf.filter(WALK, frame)
    out = result.to_frame(frame, names="level")
    pd.testing.assert_index_equal(out.index, index)
    columns = ["level", "gauge_innovation", "radar_innovation"]
    assert list(out) == [name + end for name in columns for end in ("", "_std")]
    assert_array_equal(out[columns], np.hstack([result.mean, result.innovation]))
    assert_allclose(out["level_std"] ** 2, result.cov[:, 0, 0])
    assert_allclose(out["radar_innovation_std"] ** 2, result.pred_cov[:, 0, 0] + 4)
    out.iloc[0] = 0  # the frame is the user's to change
    assert result.cov[0, 0, 0] > 0 and out.iloc[0, 1] == 0


@pytest.mark.slow
def test_a_frame_holds_refusals_adapted_noises_and_probabilities(readings):
    frame = pd.DataFrame(readings, columns=["gauge", "radar"])
    frame.loc[30, "radar"] = 1e3
    result = kf.filter(WALK, frame, robust=kf.Gate(), adapt=kf.Adaptive())
    out, noises = result.to_frame(frame), result.adapted
    assert out.radar_outlier[30] and out.radar_outlier.dtype == bool
    assert_array_equal(out[["gauge_outlier", "radar_outlier"]], result.outlier)
    assert_allclose(out[["w0_Q", "gauge_R", "radar_R"]], noises.scale * np.array([0.5, 1, 4]))
    mixed = kf.imm_filter([WALK, WALK.replace(Q=5)], frame, transition=np.full((2, 2), 0.5))
    assert_array_equal(mixed.to_frame().model1_probability, mixed.probabilities[:, 1])


def test_alarms_come_out_as_a_frame(readings):
    frame = pd.DataFrame(readings, pd.date_range("2020", periods=T))
    result = kf.detect_faults(WALK, kf.Faults.drift(WALK, sensors=1, Q=0.1), frame)
    out = result.to_frame(frame)
    pd.testing.assert_index_equal(out.index, frame.index)
    assert list(out) == ["statistic", "threshold", "alarm", "channel", "degrees_of_freedom"]
    assert_array_equal(out[out.alarm].statistic, result.statistic[result.alarm])
    assert out.alarm.any() and out.channel.dtype.kind == "i"
    with pytest.raises(ValueError, match=r"index has shape \(3,\)"):
        result.to_frame(range(3))
    with pytest.raises(ValueError, match="which is a batch"):
        jax.tree.map(lambda leaf: leaf[None], result).to_frame()


# python-control and SciPy.


def test_a_model_goes_to_control_and_scipy():
    plant = kf.ContinuousModel(A=[[0, 1], [-4, -1]], B=[0, 4], G=[1, 0], C=[1, 0], D=2, Q=1, R=1)
    assert plant.to_control().isctime(strict=True)
    assert_array_equal(plant.to_scipy(noise=True).B, [[0, 1], [4, 0]])
    assert_array_equal(plant.replace(B=None, D=None).to_control().B, plant.G)
    for hold, method in (("constant", "zoh"), ("linear", "foh")):
        model = plant.discretize(0.1, hold=hold)
        assert model.to_control().dt == model.to_scipy().dt == 0.1 != model.to_scipy(dt=2).dt
        expected = plant.to_scipy().to_discrete(0.1, method)
        for name in "ABCD":
            assert_allclose(getattr(model.to_scipy(), name), getattr(expected, name), atol=1e-13)
    with pytest.raises(ValueError, match="varies in time"):
        plant.replace(B=np.ones((3, 2, 1))).to_control()


def test_a_dlti_without_a_step_is_discrete():
    system = signal.dlti([1], [1, -0.5], dt=None)
    assert kf.Model.from_system(system, Q=1, R=1).A == 0.5
    for read in (kf.Rational, lambda system: kf.ContinuousModel.from_system(system, Q=1, R=1)):
        with pytest.raises(ValueError, match="discrete-time"):
            read(system)


def test_a_discrete_controller_joins_a_plant_of_any_step():
    plant = control.ss(1.1, 1, 1, 0, 0.1)
    controller = kf.lqg(kf.Model.from_system(plant, Q=1, R=1), 1, 1).controller
    loop = control.feedback(plant, controller.to_control(), sign=1)
    assert loop.dt == 0.1 and abs(loop.poles()).max() < 1


# JAX.


@pytest.mark.slow
def test_models_and_results_cross_an_exported_function():
    pytest.importorskip("flatbuffers")
    model, y = kf.Model(A=0.5, C=1, Q=1, R=1, P0="stationary"), np.arange(3.0)
    system = kf.StateSpace(0.5, 1, 1, 0, dt=0.1)
    function = jax.jit(lambda model, y, system: (kf.filter(model, y), system))
    stored = export.export(function)(model, y, system).serialize()
    found = export.deserialize(stored).call(model, y, system)
    assert eqx.tree_equal(found, function(model, y, system), rtol=1e-12)


# Equinox.


@pytest.mark.parametrize(
    "build",
    [
        lambda k: kf.Model(A=k / 9, C=1, Q=k, R=np.full((3, 1, 1), k), P0="stationary"),
        lambda k: kf.ContinuousModel(A=-k, C=1, Q=k, R=k, diffuse=True, sampled=True),
        lambda k: kf.Faults(A=1, Q=k, P0=k, to_output=[1, k]),
        lambda k: kf.StateSpace(k, 1, k, 0, dt=0.1),
    ],
)
def test_saving_and_loading_with_fields_left_out(build):
    file = io.BytesIO()
    eqx.tree_serialise_leaves(file, build(3))
    file.seek(0)
    assert eqx.tree_equal(eqx.tree_deserialise_leaves(file, build(1)), build(3))


def test_a_network_learns_the_sensor_noise_through_the_filter():
    rng = np.random.default_rng(0)
    glare = rng.uniform(-1, 1, (400, 1))
    deviation = np.exp(1.5 * glare)
    y = 0.1 * rng.normal(size=(400, 1)).cumsum(0) + deviation * rng.normal(size=(400, 1))

    def model(network):
        return kf.Model(A=1, C=1, Q=0.01, R=jnp.exp(jax.vmap(network)(glare))[..., None], P0=1)

    network = eqx.nn.Linear(1, 1, key=jax.random.key(0))
    optimizer = optax.adam(0.1)

    @eqx.filter_jit
    def step(network, state):
        gradient = eqx.filter_grad(lambda net: -kf.log_likelihood(model(net), y))(network)
        updates, state = optimizer.update(gradient, state)
        return eqx.apply_updates(network, updates), state

    state = optimizer.init(network)
    for _ in range(200):
        network, state = step(network, state)
    # log R = 3 glare. The standard errors are near 0.13 and 0.07.
    assert abs(network.weight[0, 0] - 3) < 0.4 and abs(network.bias[0]) < 0.25


@pytest.mark.slow
def test_numpyro_samples_the_exact_posterior():
    y = 2 + np.random.default_rng(1).normal(size=T)

    def program():
        offset = numpyro.sample("offset", dist.Normal(0, 3))
        model = kf.Model(A=0.6, C=1, Q=0.64, R=0.5, y_offset=offset, P0=1)
        numpyro.factor("y", kf.log_likelihood(model, y))

    sampler = MCMC(NUTS(program), num_warmup=150, num_samples=1000, progress_bar=False)
    sampler.run(jax.random.key(0))
    # The offset enters linearly, so its posterior is normal.
    cov = 0.6 ** abs(np.subtract.outer(np.arange(T), np.arange(T))) + 0.5 * np.eye(T)
    weights = np.linalg.solve(cov, np.ones(T))
    precision = weights.sum() + 1 / 9
    exact = stats.norm(weights @ y / precision, precision**-0.5)
    assert stats.kstest(np.asarray(sampler.get_samples()["offset"])[::4], exact.cdf).pvalue > 0.01


# python-control and scipy.signal

A, B, C = np.array([[0.9, 0.2], [0, 0.7]]), np.array([[0.0], [1]]), np.array([[1.0, 0]])


@pytest.mark.parametrize("system", [control.ss(A, B, C, 0, 0.1), signal.dlti(A, B, C, 0, dt=0.1)])
def test_there_and_back(system):
    steady = kf.steady_state(kf.Model.from_system(system, Q=0.1, R=2))
    gain, pred_cov, _ = control.dlqe(A, np.eye(2), C, 0.1 * np.eye(2), 2)
    assert_allclose(steady.predictor_gain, gain, rtol=1e-9)
    assert_allclose(steady.pred_cov, pred_cov, rtol=1e-9)
    inputs = np.random.default_rng(0).normal(size=(T, 2))
    ours = steady.observer.simulate(inputs)
    theirs = control.forced_response(steady.observer.to_control(), inputs=inputs.T).outputs.T
    assert_allclose(ours, theirs, atol=1e-12)
    assert_allclose(ours, signal.dlsim(steady.observer.to_scipy(), inputs)[1], atol=1e-12)


def test_importing_kfjax_changes_nothing_and_needs_no_optional_package():
    program = """
import os, sys
import jax
settings, variables = dict(jax.config.values), dict(os.environ)
import kfjax, kfjax.plot
from kfjax import Diagnosis
from kfjax import Fit
from kfjax import Model
from kfjax import Rational
from kfjax import Study
assert {k: v for k, v in jax.config.values.items() if k in settings} == settings
assert dict(os.environ) == variables
optional = {"control", "IPython", "matplotlib", "numpyro", "pandas", "statsmodels", "tqdm"}
assert not optional & set(sys.modules), optional & set(sys.modules)
# This is refused once JAX has started its devices.
jax.config.update("jax_num_cpu_devices", 3)
assert jax.device_count("cpu") == 3
"""
    root = Path(__file__).parents[1]
    done = subprocess.run([sys.executable, "-c", program], cwd=root, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_none_and_na_are_gaps_wherever_readings_are_given():
    model = kf.Model(A=0.9, C=[[1], [2]], Q=1, R=1, P0=1)
    rows = [[1.0, pd.NA], [None, 2.0], [3.0, 4.0]]
    expected = kf.log_likelihood(model, [[1, np.nan], [np.nan, 2], [3, 4]])
    marked = pd.DataFrame([[1.0, -999], [-999, 2.0], [3.0, 4.0]]).replace(-999, pd.NA)
    for y in (rows, np.array(rows, object), marked):
        assert kf.log_likelihood(model, y) == expected
    belief = kf.Gaussian(0.5, 2.0)
    for y in (None, pd.NA, [None, pd.NA]):
        after = kf.update(model, belief, y)
        assert_allclose([after.mean[0], after.cov[0, 0], after.log_likelihood], [0.5, 2, 0])
    traced = jax.jit(lambda y: kf.update(model, belief, [y, None]).mean)(2.0)
    assert_allclose(traced, 1.5)
    with pytest.raises(ValueError, match="A must be a rectangular array of numbers: got None"):
        model.replace(A=None)


def test_polars_goes_in_and_out_like_pandas():
    log = pl.DataFrame({"probe": pl.Series([20.0, None, 22.0], dtype=pl.Float32)})
    model = jax.tree.map(np.float32, kf.Model(A=1, C=1, Q=1, R=1, P0=1))
    twin = pd.Series([20.0, np.nan, 22.0], name="probe", dtype="float32")
    for y in (log, log["probe"]):
        result = kf.filter(model, y, method="covariance")
        assert result.mean.dtype == np.float32
        pd.testing.assert_frame_equal(result.to_frame(y), result.to_frame(twin))
    dates = pd.date_range("2024", periods=3)
    assert list(result.to_frame(pl.Series(list(dates.to_pydatetime()))).index) == list(dates)


def test_a_step_of_unknown_length_stays_so():
    model = kf.Model(A=0.9, B=1, C=1, Q=1, R=1)
    assert model.to_control(dt=True).dt is True and model.to_scipy(dt=True).dt is True
    with pytest.raises(ValueError, match="does not say how long a step is"):
        kf.ContinuousModel(A=-1, C=1, Q=1, R=1).discretize(True)


def test_a_transfer_matrix_is_drawn_entry_by_entry():
    lines = plot.bode(
        control.tf([[[1], [2]]], [[[1, 1], [1, 3]]]), [1.0], ax=Figure().subplots()
    ).lines
    assert_allclose([line.get_ydata()[0] for line in lines], 10 * np.log10([1 / 2, 4 / 10]))


def test_a_belief_from_a_diffuse_model_says_what_to_do():
    model = kf.Model(A=1, C=1, Q=1, R=1, diffuse=True)
    with pytest.raises(ValueError, match=r"diffuse.*\.next"):
        kf.Gaussian(model.x0, model.P0)
