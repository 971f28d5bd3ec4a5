import jax
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import kfjax as kf
from experiments import converter
from kfjax import identify
from kfjax._fitting.identification import refinement
from kfjax._fitting.identification.feedback import replies_at_once
from kfjax._fitting.identification.logs import read_logs
from kfjax._fitting.identification.predictor import Predictor, as_model, run
from kfjax._fitting.identification.selection import choose
from kfjax._fitting.identification.subspace import Layout


class Plant:
    """Random oscillators, simulated in innovation form so that the best errors are known."""

    def __init__(self, seed, n, m, p, radius=0.9, process=0.3):
        self.rng = rng = np.random.default_rng(seed)
        angles = np.linspace(0.3, 2.5, n // 2)
        turns = [[[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in angles]
        self.A = A = radius * scipy.linalg.block_diag(*turns)
        self.B, self.C = rng.normal(size=(n, p)), (C := rng.normal(size=(m, n)))
        P = scipy.linalg.solve_discrete_are(A.T, C.T, process**2 * np.eye(n), np.eye(m))
        self.S = C @ P @ C.T + np.eye(m)
        self.K = A @ P @ C.T @ np.linalg.inv(self.S)

    def log(self, steps, start=0.0, feedback=0.0):
        """y, u and the true filter's innovations."""
        u = self.rng.normal(size=(steps, self.B.shape[1]))
        e = self.rng.multivariate_normal(np.zeros(len(self.S)), self.S, steps)
        x, y = np.full(len(self.A), start), e.copy()
        for k in range(steps):
            y[k] += self.C @ x
            u[k] -= feedback * y[k, 0]
            x = self.A @ x + self.B @ u[k] + self.K @ e[k]
        return y, u, e


def predictor_of(y, u, order=None):
    """`identify` without its compiled likelihood."""
    logs = read_logs(y, u if np.size(u[0]) else None)
    channels = len(logs.mean) + 1
    layout = Layout(logs.outputs, channels, channels - logs.outputs, 1e-10)
    choice = choose(logs.segments(), layout, order, doubts_D=True)
    return as_model(choice.fit.predictor, choice.segments, logs), choice


def excess(model, plant):
    """The squared error of the model's steady filter on a new log, over the true filter's."""
    y, u, e = plant.log(3000)
    A, C, Q, R, N, dx, dy = (
        np.asarray(getattr(model, name)) for name in (*"ACQRN", "x_offset", "y_offset")
    )
    P = scipy.linalg.solve_discrete_are(A.T, C.T, Q, R, s=N)
    K = (A @ P @ C.T + N) @ np.linalg.inv(C @ P @ C.T + R)
    if u.size:
        dx, dy = dx + u @ np.asarray(model.B).T, dy + u @ np.asarray(model.D).T
    system = A - K @ C, np.eye(len(A)), C, np.zeros(C.shape), 1
    errors = y - dy - scipy.signal.dlsim(system, dx + (y - dy) @ K.T)[1]
    return np.mean(errors[500:] ** 2) / np.mean(e[500:] ** 2)


@pytest.mark.parametrize("n, m, p", [(2, 1, 1), (4, 1, 0), (6, 3, 2), (10, 2, 1)])
def test_predicts_nearly_as_well_as_the_true_filter(n, m, p):
    plant = Plant(n, n, m, p)
    model, _ = predictor_of(*plant.log(5000)[:2])
    assert excess(model, plant) < 1.03
    assert len(model.A) == n


def test_the_refinement_finds_lightly_damped_modes():
    plant = Plant(0, 4, 1, 1, radius=0.998, process=0.001)
    model, choice = predictor_of(*plant.log(3000)[:2], order=4)
    assert choice.refined
    assert choice.loss < choice.losses[4]
    poles = [np.sort_complex(np.linalg.eigvals(A)) for A in (model.A, plant.A)]
    assert_allclose(*poles, atol=1e-4)


def test_gaps_leave_the_noise_and_the_prediction_right():
    plant = Plant(1, 4, 2, 1)
    y, u, _ = plant.log(4000)
    y[plant.rng.random(y.shape) < 0.25] = y[:9] = y[1000:1200] = y[2000:2300, 0] = np.nan
    model, choice = predictor_of(y, u)
    assert excess(model, plant) < 1.04
    assert_allclose(choice.error * np.nanstd(y, axis=0), np.sqrt(np.diag(plant.S)), rtol=0.06)


def test_short_records_are_not_joined():
    plant = Plant(2, 2, 1, 1)
    y, u, _ = zip(*(plant.log(40 + i, start=5 * (-1) ** i) for i in range(30)), strict=True)
    assert excess(predictor_of(list(y), list(u))[0], plant) < 1.03


def test_a_slow_sensor_is_predicted_between_its_readings():
    rng = np.random.default_rng(0)
    u = rng.normal(size=1000)
    y = np.column_stack([scipy.signal.lfilter([0, 1], [1, -a], u) for a in (0.8, -0.5)])
    y += 0.1 * rng.normal(size=y.shape)
    y[np.arange(1000) % 5 > 0, 1] = np.nan
    model, _ = predictor_of(y, u)
    A, B, C = map(np.asarray, (model.A, model.B, model.C))
    response = [(C @ np.linalg.matrix_power(A, k) @ B)[1, 0] for k in range(5)]
    assert_allclose(response, (-0.5) ** np.arange(5), atol=0.05)


def steady_gain(model):
    A, B, C, D = map(np.asarray, (model.A, model.B, model.C, model.D))
    return (C @ np.linalg.solve(np.eye(len(A)) - A, B) + D).item()


def loop(seed, steps=2000, dither=0.2, setpoint=0.0, integral=0.0, D=0.0):
    """A lag of gain 3.33 in a PI loop. The controller waits a step if there is a feedthrough."""
    rng, x, summed = np.random.default_rng(seed), 0.0, 0.0
    w, v, r = rng.normal(size=(3, steps))
    y, u, aims = 0.3 * v, dither * r, setpoint * rng.normal(size=steps).repeat(100)
    for k in range(steps):
        y[k] += x
        error = aims[k] - y[k - bool(D)]
        summed += integral * error
        u[k] += 0.4 * error + summed
        y[k] += D * u[k]
        x = 0.7 * x + u[k] + 0.3 * w[k]
    return y, u


def test_the_plant_is_found_under_feedback_and_not_the_controller():
    # One log of 2,000 steps fixes the gain to about 20%, by any method.
    gains = [steady_gain(predictor_of(*loop(seed))[0]) for seed in range(9)]
    assert_allclose(np.median(gains), 1 / 0.3, 0.15)
    assert_allclose(steady_gain(predictor_of(*loop(0, 100_000))[0]), 1 / 0.3, 0.06)


@pytest.mark.parametrize(
    "options",
    [
        {"steps": 300},
        {"dither": 2},
        {"dither": 0, "setpoint": 0.3},
        {"dither": 0, "setpoint": 1, "integral": 0.1},
        {"D": 0.5},
        {"D": 0.5, "dither": 0, "setpoint": 1},
    ],
    ids=str,
)
def test_a_reply_is_told_from_a_feedthrough(options):
    for seed in range(3):
        segments = read_logs(*loop(seed, **options)).segments()
        assert replies_at_once(segments, Layout(1, 3, 2, 1e-10), 24) == ("D" not in options)


@pytest.mark.parametrize(
    "options",
    [
        {"dither": 0.01},  # whose log fits a gain of -2.5,
        {"dither": 0, "integral": 0.1},  # of 0,
        {"dither": 0.01, "D": 0.5},  # or any at all
        {"dither": 0, "setpoint": 0.03},
    ],
    ids=str,
)
def test_a_loop_with_almost_no_excitation_is_refused(options):
    for seed in range(3):
        with pytest.raises(ValueError, match="Input 0 follows from y.*too little excitation"):
            identify(*loop(seed, **options))
    y, u = (np.column_stack(pair) for pair in zip(loop(3), loop(4, **options), strict=True))
    with pytest.raises(ValueError, match="Input 1 follows from y"):
        identify(y, u)


def test_an_open_loop_that_might_be_closed_keeps_its_positive_feedthrough():
    rng = np.random.default_rng(0)
    u = scipy.signal.lfilter([1], [1, -0.5], rng.normal(size=1000))
    y = scipy.signal.lfilter([0.5, -0.2], [1, -0.8], u) + 0.1 * rng.normal(size=1000)
    with pytest.warns(RuntimeWarning, match="read as an open loop"):
        assert_allclose(steady_gain(predictor_of(y, u)[0]), 1.5, 0.03)


@pytest.mark.parametrize(
    "options", [{"setpoint": 0.3}, {"setpoint": 0.3, "integral": 0.1}], ids=str
)
def test_small_setpoint_changes_are_enough(options):
    assert_allclose(steady_gain(predictor_of(*loop(0, dither=0, **options))[0]), 1 / 0.3, 0.15)


@pytest.mark.parametrize("noise", [0, 0.3])
@pytest.mark.parametrize("hold", [1, 10])
def test_an_open_loop_keeps_its_feedthrough(hold, noise):
    rng = np.random.default_rng(0)
    u = rng.choice([-1.0, 1], 600 // hold).repeat(hold)
    y = scipy.signal.lfilter([0.5, 1], [1, -0.7], u) + noise * rng.normal(size=600)
    assert_allclose(predictor_of(y, u)[0].D, 0.5, atol=0.05)


def step_test(seed, when, D=0.0, start=0.0):
    """Two lags of gain 2, with an offset and a step of 2."""
    u = 2.0 * (np.arange(300) >= when)
    y = 20 + scipy.signal.lfilter([0, 0.01], np.poly([0.95, 0.9]), u) + D * u
    return y + start * 0.95 ** np.arange(300) + np.random.default_rng(seed).normal(0, 0.05, 300), u


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed, when, D, start",
    [(0, 10, 0, 0), (1, 10, 0, 0), (0, 1, 0, 0), (1, 1, 1, 0), (0, 30, 0, 2)],
)
def test_a_step_test_gives_the_gain_from_rest_or_not(seed, when, D, start):
    model, choice = predictor_of(*step_test(seed, when, D, start))
    assert_allclose(steady_gain(model), 2 + D, 0.03)
    assert choice.fit.predictor.from_rest == (start == 0)


@pytest.mark.parametrize("when", [10, 500])
def test_a_single_step_response_is_judged_by_bic(when):
    u = 1.0 * (np.arange(600) >= when)
    y = scipy.signal.lfilter([0, 1, 0.5], [1, -1.5, 0.7], u)
    model, choice = predictor_of(y + 0.05 * np.random.default_rng(0).normal(size=600), u)
    assert choice.criterion == "BIC"
    system = *map(np.asarray, (model.A, model.B, model.C, model.D)), 1
    assert_allclose(scipy.signal.dlsim(system, u)[1][:, 0], y, atol=0.15)


@pytest.mark.parametrize("when, lag, noise", [(20, 30, 1), (10, 60, 0.3), (20, 10, 3)])
def test_an_early_step_gives_the_gain(when, lag, noise):
    u, pole = 50.0 * (np.arange(300) >= when), np.exp(-1 / lag)
    y = 21 + scipy.signal.lfilter([0, 2 * (1 - pole)], [1, -pole], u)
    model, _ = predictor_of(y + noise * np.random.default_rng(0).normal(size=300), u)
    assert_allclose(steady_gain(model), 2, 0.03)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:The input")
def test_an_input_that_does_not_excite_the_plant_is_warned_of():
    def identified(u):
        y = scipy.signal.lfilter([0, 0.05, 0.04], [1, -1.6, 0.69], u)
        return identify(y + 0.05 * rng.normal(size=len(u)), u)

    rng, k = np.random.default_rng(0), np.arange(600)
    for u in (5 * np.sin(0.3 * k), np.round(3 + 5 * np.sin(0.05 * k), 1)):
        with pytest.warns(RuntimeWarning, match="does not excite the plant") as caught:
            assert "does not excite" in identified(u).message
        assert caught[0].filename == __file__
    slow = scipy.signal.lfilter(*scipy.signal.butter(4, 0.05), 20 * rng.normal(size=600))
    for u in (slow, 5.0 * (k >= 1), np.sign(np.sin(0.1 * k))):
        assert not identified(u).message


@pytest.fixture(scope="module")
def found():
    plant = Plant(3, 2, 2, 1)
    y, u, _ = plant.log(1000)
    y[5::50, 0] = np.nan
    return plant, y, u, identify(y, u)


def test_the_fit_reports_its_likelihood_and_its_evidence(found):
    plant, y, u, fit = found
    assert_allclose(fit.log_likelihood, kf.log_likelihood(fit.model, y, u))
    assert_allclose(fit.history[-1], fit.loss)
    report = fit.identification
    assert (
        report.order == 2 == report.orders[np.argmax(report.scores > report.scores.max() - 0.004)]
    )
    assert_allclose(report.error, np.sqrt(np.diag(plant.S)), rtol=0.07)
    entropy = np.linalg.slogdet(2 * np.pi * np.e * plant.S)[1] / 4
    assert_allclose(report.score, -entropy, atol=0.05)
    assert "held-out" in repr(fit)
    assert "held-out" in str(fit.summary())


def test_offsets_and_units_change_nothing_and_a_new_log_may_start_anywhere(found):
    plant, y, u, fit = found
    scale, offset = np.array([1e-6, 1e5]), np.array([3e-3, -1e7])
    raw = identify(pd.DataFrame(y * scale + offset), pd.Series(300 + 20 * u[:, 0]))
    y, u, e = plant.log(200, start=50.0)
    errors = kf.filter(raw.model, y * scale + offset, 300 + 20 * u).innovation / scale
    assert_allclose(errors, kf.filter(fit.model, y, u).innovation, atol=1e-4)
    assert np.mean(errors[5:] ** 2) < 1.1 * np.mean(e[5:] ** 2)


def test_the_feedthrough_is_held_at_zero_under_feedback_or_as_told():
    plant = Plant(3, 2, 2, 1)
    y, u, _ = plant.log(1000, feedback=0.1)
    for fit in (identify(y, u), identify(y, u, feedthrough=False)):
        assert not fit.model.D.any()
        assert_allclose(fit.model.C @ fit.model.B, plant.C @ plant.B, atol=0.15)
    assert identify(y, u, order=2, feedthrough="always").model.D.all()


@pytest.mark.slow
def test_float32_and_a_log_without_noise():
    u = np.random.default_rng(0).normal(size=600)
    y = scipy.signal.lfilter([0, 1, 0.5], [1, -1.5, 0.7], u)
    with jax.enable_x64(False):
        fit = identify(y[:400], u[:400])
        errors = kf.filter(fit.model, y[400:], u[400:]).innovation
    assert errors.dtype == np.float32
    assert fit.identification.order == 2
    assert np.abs(errors[5:]).max() < 1e-3


@given(
    st.integers(0, 1000), st.integers(1, 4), st.integers(1, 2), st.integers(1, 40), st.booleans()
)
def test_the_normal_equations_are_those_of_the_errors(seed, n, m, steps, from_rest):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, n))
    A *= 0.8 / np.abs(np.linalg.eigvals(A)).max()
    B, C, D = (rng.normal(size=shape) for shape in ((n, m + 2), (m, n), (m, 2)))
    predictor = Predictor(A, B, C, D, np.eye(m) + 0.3, from_rest)
    z = rng.normal(size=(steps, m + 2))
    chart, result = refinement._chart(predictor), run(predictor, z)
    _, gradient = refinement._normal_equations(predictor, chart, z, result)
    direction = 1e-6 * rng.normal(size=len(gradient))

    def squares(step):
        moved = run(refinement._moved(predictor, chart, step), z)
        return moved.loss - (not from_rest) * np.linalg.slogdet(moved.information)[1] / 2

    assert_allclose(squares(-direction) - squares(direction), 2 * gradient @ direction, rtol=1e-4)


@pytest.mark.slow
def test_the_experiment_compares_with_arx(tmp_path, capsys):
    plant, paths = Plant(3, 2, 1, 1), [str(tmp_path / name) for name in ("a.csv", "b.csv")]
    for path in paths:
        y, u, e = plant.log(500)
        np.savetxt(path, np.column_stack([np.arange(500), u, y]), delimiter=",", header="t,u,y")
    converter.main(paths)
    ours, arx, last = (float(row.split()[-2]) for row in capsys.readouterr().out.splitlines()[-3:])
    assert_allclose([ours, arx], np.std(e), rtol=0.05)
    assert_allclose(last, np.std(np.diff(y[9:, 0])), rtol=0.01)


NOISE = np.random.default_rng(0).normal(size=(200, 2))


@pytest.mark.parametrize(
    "arguments, options, message",
    [
        ((NOISE[:15, 0],), {}, "Too little data.*about 32"),
        ((NOISE[:, 0],), {"order": 90}, "Too little data.*order 90"),
        ((NOISE * [1, np.nan],), {}, "Column 1 of y has 0 measured"),
        ((NOISE, np.full(200, 0.1)), {}, "u is constant"),
        ((pd.DataFrame({"a": NOISE[:, 0], "b": 7}),), {}, "Column 'b' of y is constant"),
        ((NOISE[:, [0, 1, 0]],), {}, "Column 2 of y is a copy"),
        ((NOISE, 2 * NOISE[:, 0]), {}, "Column 0 of y is a copy"),
        ((NOISE, NOISE[:50]), {}, r"u has shape \(50, 2\), but \(200, 2\)"),
        ((NOISE, NOISE * np.nan), {}, "u must be finite"),
        ((NOISE * np.inf,), {}, "y holds infinity"),
        (([NOISE] * 3, [NOISE] * 2), {}, "3 records, but u holds 2"),
        ((NOISE,), {"feedthrough": "no"}, "feedthrough must be"),
        ((NOISE,), {"order": 0}, "order must be a whole number"),
    ],
)
def test_errors_name_the_cause(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        identify(*arguments, **options)


def test_it_says_that_it_cannot_be_traced():
    with pytest.raises(ValueError, match="cannot run under jit"):
        jax.jit(identify)(NOISE)
