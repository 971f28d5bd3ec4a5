import dataclasses
import re
import warnings
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import fft, signal, stats
from statsmodels.stats.diagnostic import acorr_ljungbox

import kfjax as kf
from kfjax._core.chi_square import chi_square_quantile
from kfjax._diagnostics import repairs
from tests.transforms import central_differences, compile_portably

T = 500
U = np.sign(np.sin(np.arange(T) / 15))
TRUTH = kf.Model(
    A=[[0.95, 0.2], [-0.2, 0.9]],
    B=[0, 0.3],
    C=[[1, 0], [0.5, 1]],
    D=[[0.5], [0]],
    Q=[0.05, 0.1],
    R=[0.5, 1],
    N=0.02,
    y_offset=[3, 0],
    P0=1,
)
TESTS = ("nis", "variance", "whiteness", "drift", "bias", "outliers")


def records(runs, seed=0):
    """The truth's measurements with a tenth missing, simulated without kfjax."""
    rng, m = np.random.default_rng(seed), jax.device_get(TRUTH)
    noise = rng.multivariate_normal(np.zeros(4), np.block([[m.Q, m.N], [m.N.T, m.R]]), (T, runs))
    x, y = rng.normal(size=(runs, 2)), np.empty((runs, T, 2))
    for k in range(T):
        y[:, k] = x @ m.C.T + m.D[:, 0] * U[k] + m.y_offset + noise[k, :, 2:]
        x = x @ m.A.T + m.B[:, 0] * U[k] + noise[k, :, :2]
    return np.where(rng.random(y.shape) < 0.1, np.nan, y)


def wrong(**changes):
    return TRUTH.replace(**{"N": 0} | changes)


def verdict(model, y):
    return kf.diagnose(kf.filter(model, y, U)).verdict


def of_innovations(values, **options):
    return kf.diagnose(SimpleNamespace(normalized_innovation=values), **options)


def white(seed=0):
    return np.random.default_rng(seed).normal(size=(T, 2))


@jax.jit
def batch_outcomes(model, ys, rate):
    return jax.vmap(lambda y: kf.diagnose(kf.filter(model, y, U), false_alarm=rate).ok)(ys)


def outcomes(model, ys, rate):
    return np.concatenate(
        [batch_outcomes(model, batch, rate) for batch in ys.reshape(-1, 200, T, 2)]
    )


@pytest.fixture(scope="module")
def ys():
    return records(2000)


@pytest.mark.parametrize("rate", [0.01, 0.05, 0.2])
@pytest.mark.slow
def test_a_right_model_fails_at_the_stated_rate(ys, rate):
    low, high = stats.binom.interval(0.99, len(ys), rate)
    assert low <= np.sum(~outcomes(TRUTH, ys, rate)) <= high


WRONG = [
    ({"Q": TRUTH.Q / 10}, "Q looks too small,", 10),
    ({"Q": TRUTH.Q * 10}, "Q looks too large,", 10),
    ({"R": TRUTH.R / 3}, "R looks too small,", 3),
    ({"R": TRUTH.R * 3}, "R looks too large,", 3),
    ({"R": [0.5, 0.2]}, "R looks too small in R[1, 1],", 5),
    ({"A": [[0.95, 0.1], [-0.1, 0.9]]}, "The dynamics look wrong: another A", None),
    ({"B": [0, 0.1]}, "The dynamics look wrong: the inputs act", None),
]


@pytest.mark.parametrize(("changes", "words", "factor"), WRONG)
@pytest.mark.slow
def test_a_wrong_model_is_caught_and_the_cause_named(ys, changes, words, factor):
    assert np.mean(outcomes(wrong(**changes), ys[:200], 0.05)) < 0.01
    text = verdict(wrong(**changes), ys[0])
    assert text.startswith(words)
    if factor:
        assert 1 / 1.6 < float(re.search(r"about (\d+(\.\d+)?)", text)[1]) / factor < 1.6


@pytest.mark.slow
def test_other_causes(ys):
    y = ys[0]
    assert "looks consistent" in verdict(TRUTH, y)
    text = verdict(wrong(Q=TRUTH.Q * 1e-6, R=TRUTH.R * 1e-6), y)
    assert "Q looks too small" in text and "R looks too small" in text
    assert verdict(wrong(R=0), y).startswith("R looks too small: it has a variance of zero")
    assert verdict(wrong(Q=0), y).startswith("Q looks too small: it has a variance of zero")
    assert verdict(TRUTH.replace(x0=[30, 0]), y).startswith("The start looks wrong")
    assert re.match(r"The innovations are biased.*\(y_offset\)", verdict(TRUTH, y + [1, 0]))
    assert "inputs act with the opposite sign" in verdict(TRUTH.replace(B=[0, -0.3]), y)
    step = np.arange(T)[:, None]
    assert "offset sets in near step 200" in verdict(TRUTH, y + 8 * (step >= 200))
    assert "stay correlated" in verdict(TRUTH, y + np.sin(1.3 * step))
    spiked = np.where(np.isin(step, [50, 333]), 20, y)
    assert verdict(TRUTH, spiked).startswith("The record has 2 outliers (step 50, 333)")
    assert re.match("R looks too large.* 2 outliers", verdict(wrong(R=TRUTH.R * 3), spiked))


def test_a_verdict_compiles_nothing_and_is_found_once(ys, caplog, monkeypatch):
    filtered = kf.filter(wrong(R=TRUTH.R / 3), ys[0], U)
    with jax.log_compiles():
        diagnosis = kf.diagnose(filtered)
        assert "R looks too small" in str(diagnosis)
    assert "Compiling" not in caplog.text
    monkeypatch.delattr(repairs, "kalman")
    assert str(diagnosis).endswith(diagnosis.verdict)
    assert jax.tree.structure(diagnosis) == jax.tree.structure(kf.diagnose(filtered))


@pytest.mark.parametrize("steps", [[50, 333], [50, 51], list(range(20, T, 20))])
def test_spikes_are_named_under_wrong_dynamics(ys, steps):
    model, y = wrong(A=[[0.9, 0.05], [-0.05, 0.9]], B=[0, 0.1]), ys[1].copy()
    assert "outlier" not in verdict(model, y)
    y[steps, 0] = 50
    text = verdict(model, y)
    assert text.startswith("The dynamics look wrong") and "robust=kf.Gate()" in text
    assert f"{len(steps)} outliers (step {steps[0]}, {steps[1]}" in text


def test_a_jump_is_no_outlier():
    w, v = white().T
    y = 0.3 * w.cumsum() + v + 40 * (np.arange(T) >= 250)
    text = kf.diagnose(kf.filter(kf.Model(A=1, C=1, Q=0.09, R=1, P0=1), y)).verdict
    assert "step 250" in text and "fault" in text and "outlier" not in text


@pytest.mark.slow
def test_a_late_fault_in_a_long_record_is_found():
    y = np.random.default_rng(0).normal(size=100_000) + 2 * (np.arange(100_000) >= 80_000)
    text = kf.diagnose(kf.filter(kf.Model(A=0.5, C=1, Q=1e-4, R=1, P0=1e-4), y)).verdict
    assert abs(int(re.search(r"offset sets in near step (\d+)", text)[1]) - 80_000) < 10


@pytest.mark.slow
def test_a_nonlinear_model_and_a_gate():
    f, h = (lambda x, u: 0.9 * jax.numpy.sin(x) + u), (lambda x, u: x + 0.1 * x**3)
    truth = kf.NonlinearModel(f=f, h=h, Q=0.01, R=0.1, x0=[0], P0=0.1)
    y = np.array(kf.simulate(truth, jax.random.key(0), T, 0.3 * U).y)
    y[[100, 300]] += 20
    text = kf.diagnose(kf.filter(truth.replace(R=0.4), y, 0.3 * U)).verdict
    assert re.match(r"R looks too large.* 2 outliers \(step 100, 300\).*kf.Gate", text)
    gated = kf.filter(truth.replace(R=0.4), y, 0.3 * U, robust=kf.Gate())
    assert re.fullmatch(
        r"R looks too large.* The gate refused 2 readings.", kf.diagnose(gated).verdict
    )
    assert kf.detect_changes(truth, y, 0.3 * U, false_alarm=1e-6).events[0].start == 100


def test_causes_found_without_a_model(ys):
    def verdict(model, y):
        return kf.diagnose(kf.wiener_filter(model, y, U)).verdict

    y = ys[0].copy()
    assert verdict(TRUTH.replace(x0=[20, -20]), y).startswith("The start looks wrong")
    assert "Q or R looks too small" in verdict(wrong(R=[0.1, 0.2], x0=[20, -20]), y)
    y[12] = [15, 0]
    assert "outlier (step 12)" in verdict(TRUTH, y)


def test_the_replayed_record_has_the_same_innovations(ys):
    filtered = kf.filter(TRUTH, ys[0], U)
    again = repairs.refilter(jax.device_get(filtered), ys[0], np.zeros(4)).normalized_innovation
    assert_allclose(again, filtered.normalized_innovation, atol=1e-10, equal_nan=True)


@pytest.mark.slow
def test_a_diffuse_start_in_float32_far_from_zero():
    rng = np.random.default_rng(0)
    y = (1000 + rng.normal(size=T).cumsum() + 3 * rng.normal(size=T)).astype("f4")
    y[:5] = np.nan
    model = kf.Model(A=np.float32(1), C=1, Q=1, R=1, diffuse=True)
    diagnosis = kf.diagnose(kf.filter(model, y))
    assert diagnosis.samples == T - 6 and diagnosis.nis.value.dtype == np.float32
    assert "R looks too small" in str(diagnosis) and "Q looks" not in str(diagnosis)


def test_offsets_that_tie_are_both_named():
    w, v = white().T
    y = (20 + signal.lfilter([0.1], [1, -0.97], w) + 0.2 * v).astype("f4")
    y[:5] = np.nan
    model = kf.Model(A=np.float32(0.97), C=1, Q=0.01, R=0.04, diffuse=True)
    text = kf.diagnose(kf.filter(model, y)).verdict
    assert "y_offset" in text and "x_offset" in text


def test_an_offset_that_float32_cannot_carry_is_named_first():
    y = (101325 + 0.01 * white()[:, 0]).astype("f4")
    model = kf.Model(A=np.float32(1), C=1, Q=1e-6, R=1e-4, diffuse=True)
    with pytest.warns(RuntimeWarning, match="Subtract the offset.*float64"):
        filtered = kf.filter(model, y)
    assert kf.diagnose(filtered).verdict.startswith("Round-off spoils the estimates: state 0")
    with warnings.catch_warnings(action="error"):
        kf.filter(model, y - y[0])
        kf.filter(model.replace(Q=1, R=0), y - y[0] + 5)
        kf.filter(model.replace(A=np.float32(0.95), Q=0), y)


def test_the_statistics_equal_those_of_scipy_and_statsmodels():
    values = white()
    values[::3, 0] = values[130:, 1] = np.nan
    diagnosis = of_innovations(values)
    level = 1 - 0.95 ** (1 / 10)
    for i, column in enumerate(values.T):
        x = column[~np.isnan(column)]
        N, lags, waves = len(x), min(len(x) // 10, 20), len(x) // 16
        slow = np.mean(fft.dct(x, norm="ortho")[1 : waves + 1] ** 2) / x.var(ddof=1)
        expected = {
            "variance": (np.mean(x**2), *stats.chi2.interval(1 - level, N, scale=1 / N)),
            "whiteness": (acorr_ljungbox(x, [lags]).lb_stat.item(), 0, stats.chi2.isf(level, lags)),
            "drift": (slow, *stats.chi2.interval(1 - level, waves, scale=1 / waves)),
            "bias": (x.mean(), *stats.norm.interval(1 - level, scale=N**-0.5)),
        }
        for name, (value, low, high) in expected.items():
            test = getattr(diagnosis, name)
            assert_allclose(test.value[i], value, rtol=1e-9)
            assert_allclose([test.low[i], test.high[i]], [low, high], rtol=2e-4)
    N = np.isfinite(values).sum()
    assert_allclose(diagnosis.nis.value, np.nanmean(values**2))
    assert_allclose(diagnosis.nis.high, stats.chi2.isf(level / 2, N) / N, rtol=2e-4)
    assert_allclose(diagnosis.outliers.value, np.nanmax(abs(values)))
    assert_allclose((1 - 2 * stats.norm.sf(diagnosis.outliers.high)) ** N, 1 - level)


def test_float32_quantiles_from_one_to_many_degrees_of_freedom():
    dof = np.array([1, 2, 7, 50, 300, 301, 1e4, 1e8], "f4")[:, None]
    tail = np.array([1e-6, 1e-3, 0.2], "f4")
    quantile = jax.jit(chi_square_quantile, static_argnames="upper")
    low, high = (quantile(tail, dof, upper=upper) for upper in (False, True))
    assert_allclose(low, stats.chi2.ppf(tail, dof), rtol=1e-3)
    assert_allclose(high, stats.chi2.isf(tail, dof), rtol=1e-3)


@given(st.integers(0, 10_000), st.integers(1, T))
def test_where_the_gaps_fall_does_not_matter(seed, kept):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(kept, 2))
    padded, scattered = np.full((2, T, 2), np.nan)
    padded[:kept] = scattered[np.sort(rng.permutation(T)[:kept])] = values
    first, second = of_innovations(padded), of_innovations(scattered)
    for name in TESTS:
        leaves = (jax.tree.leaves(getattr(d, name)) for d in (first, second))
        assert_allclose(*map(np.array, leaves), rtol=1e-9, atol=1e-12, equal_nan=True)


@pytest.mark.slow
def test_too_little_data_and_failed_filters(ys):
    values = white()
    values[:, 1] = np.nan
    assert of_innovations(values).ok and "too few data" in str(of_innovations(values))
    nothing = of_innovations(np.full((T, 2), np.nan))
    assert not nothing.ok and "Nothing was tested" in str(nothing)
    failed = kf.diagnose(dataclasses.replace(kf.filter(TRUTH, ys[0], U), ok=np.False_))
    assert not failed.ok and "filter itself failed" in failed.verdict
    assert not outcomes(TRUTH, ys[:200], 1.5).any() and not outcomes(TRUTH, ys[:200], 0.0).any()
    assert "sensor is stuck" in of_innovations(np.zeros((T, 2))).verdict
    assert "Q or R looks too small" in of_innovations(2 * white()).verdict
    assert "not white" in of_innovations(np.ones((T, 2)) * np.sin(np.arange(T))[:, None]).verdict


def test_the_truth_value_is_ok():
    assert of_innovations(white()) and not of_innovations(2 * white())


def test_printing():
    diagnosis = of_innovations(white() * [1, 1.3])
    lines = str(diagnosis).splitlines()
    assert lines[0] == "Diagnosis: FAILED (1,000 innovations, 5% false alarms)"
    assert re.fullmatch(r"  variance +y1( +[\d.]+){3}  too high", lines[4])
    good, bad = (
        dataclasses.replace(d, filtered=None) for d in (of_innovations(white()), diagnosis)
    )
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), good, bad, good)
    assert str(batch).startswith("Diagnosis: 2 of 3 records passed")
    assert re.search(r"NIS +1\n", str(batch))
    with pytest.raises(ValueError, match="one record"):
        batch.verdict  # noqa: B018
    assert "shape (2,)" in str(jax.eval_shape(lambda: good))


def test_bad_arguments():
    with pytest.raises(ValueError, match="normalised innovations.*not a Model"):
        kf.diagnose(TRUTH)
    with pytest.raises(ValueError, match="is a batch"):
        of_innovations(np.zeros((3, T, 2)))
    for options in ({"false_alarm": 5}, {"false_alarm": [0.1]}, {"lags": 0}, {"lags": T}):
        with pytest.raises(ValueError, match=next(iter(options))):
            of_innovations(white(), **options)


def test_the_statistics_are_differentiable_and_lower_for_accelerators():
    values = white()[:40]
    values[5, 0] = np.nan

    def total(weights):
        mixed = np.nan_to_num(values) * weights[0] + weights[1] * np.arange(40)[:, None]
        diagnosis = of_innovations(jax.numpy.where(np.isnan(values), np.nan, mixed), lags=3)
        return sum(getattr(diagnosis, name).value.sum() for name in TESTS), diagnosis.ok

    x = np.array([1.2, 0.02])
    assert (
        "callback"
        not in jax.jit(total).trace(x).lower(lowering_platforms=("cuda", "tpu")).as_text()
    )
    compiled = compile_portably(jax.value_and_grad(lambda x: total(x)[0]), x)
    assert_allclose(compiled(x)[1], central_differences(lambda x: compiled(x)[0], x), rtol=1e-5)
