import dataclasses
import pickle
import re

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, signal

import kfjax as kf
from experiments import tennessee
from tests.transforms import assert_differentiable, gappy, plant, table

SHORT, LONG = 600, 30_000

# Three sensors on one lively state, so their innovations are strongly correlated.
TRUTH = kf.Model(A=0.8, B=0.5, C=[[1], [1], [1]], Q=1, R=0.1, P0=1)
WRONG = TRUTH.replace(A=0.5, Q=0.2, R=[1, 0.1, 0.02])
DRIFTS = kf.Faults.drift(TRUTH, sensors=[0, 2], Q=1e-3)


def record(steps, seed=0, gaps=0.1):
    """The truth's y and u, simulated without kfjax."""
    rng = np.random.default_rng(seed)
    u = rng.normal(size=steps)
    x = signal.lfilter([0, 1], [1, -0.8], 0.5 * u + rng.normal(size=steps))
    y = x[:, None] + 0.1**0.5 * rng.normal(size=(steps, 3))
    return np.where(rng.random(y.shape) < gaps, np.nan, y), u


def changes(model, *record, **options):
    return kf.detect_changes(model, *record, **options)


def faults(model, *record, **options):
    return kf.detect_faults(model, DRIFTS, *record, **options)


both = pytest.mark.parametrize("detect", [changes, faults])
HEALTHY = record(1000, 1)


def test_the_statistic_is_the_weighted_mean_square_of_each_channel():
    y, u = record(SHORT)
    filtered, expected = jax.device_get(kf.filter(TRUTH, y, u)), 0
    nu = np.array(filtered.innovation)
    for e, S in zip(nu, filtered.innovation_cov, strict=True):
        if (seen := ~np.isnan(e)).any():
            d = np.sqrt(S.diagonal()[seen])
            e[seen] = linalg.solve(linalg.sqrtm(S[seen][:, seen] / d / d[:, None]), e[seen] / d)
    for channel in nu.T:
        seen = ~np.isnan(channel)
        mean = signal.lfilter([0.1], [1, -0.9], channel[seen])
        square = 1 + signal.lfilter([0.1], [1, -0.9], channel[seen] ** 2 - 1)
        r = np.minimum(2 * (square - mean**2), 1)
        expected += np.append(1, square + 19 / 5 * (r - 1 - np.log(r)))[seen.cumsum()]
    assert_allclose(changes(TRUTH, y, u).statistic, expected, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("forgetting", "channels"), [(0.9, 3), (0.9, 1), (0.5, 2)])
def test_the_simulated_threshold_holds_the_rate(forgetting, channels):
    y, u = record(250_000)
    y[:, channels:] = np.nan
    for rate, tolerance in ((0.05, 0.1), (0.01, 0.15), (0.001, 0.4)):
        result = changes(TRUTH, y, u, false_alarm=rate, forgetting=forgetting)
        assert_allclose(np.mean(np.asarray(result.alarm)), rate, tolerance)


@pytest.mark.parametrize("detect", [changes, pytest.param(faults, marks=pytest.mark.slow)])
def test_healthy_data_hold_the_rate_of_a_wrong_model(detect):
    judged, healthy = record(LONG), record(LONG, 1)
    assert np.mean(np.asarray(detect(WRONG, *judged).alarm)) > 0.1
    for rate in (0.1, 0.01):
        alarm = np.asarray(detect(WRONG, *judged, false_alarm=rate, healthy=healthy).alarm)
        assert rate / 2 < alarm.mean() < 2 * rate


@both
@pytest.mark.filterwarnings("ignore:healthy has")
def test_too_few_healthy_steps_still_give_a_higher_threshold_for_a_lower_rate(detect):
    healthy = record(SHORT)
    high, low = (detect(WRONG, *healthy, false_alarm=r, healthy=healthy) for r in (1e-4, 1e-6))
    assert np.all(np.asarray(low.threshold) > np.asarray(high.threshold)) and not low.events


@pytest.mark.parametrize("channel", [0, 1, 2])
@pytest.mark.parametrize("kind", ["offset", "noise", "frozen"])
def test_a_change_is_found_and_its_sensor_named(channel, kind):
    y, u = record(SHORT)
    noise = np.random.default_rng(2).normal(size=300)
    y[300:, channel] = {"offset": y[300:, channel] + 1, "noise": y[300:, channel] + noise}.get(
        kind, 0
    )
    for model, healthy in ((TRUTH, None), (TRUTH.replace(R=0.2), HEALTHY)):
        result = changes(model, y, u, healthy=healthy)
        start, end, named = max(result.events, key=lambda event: event.end - event.start)
        assert 290 <= start < 330 and end > 400 and named == channel


def test_a_variance_that_collapses_is_a_change():
    y, u = record(SHORT)
    y[300:], u[300:] = 0.2 * y[300:], 0.2 * u[300:]
    assert np.asarray(changes(TRUTH, y, u).alarm)[360:].all()


@both
@pytest.mark.filterwarnings("ignore:Nothing was tested")  # by a first piece of one step
@given(cuts=st.sets(st.integers(1, SHORT - 1), min_size=1, max_size=3), calibrate=st.booleans())
def test_pieces_equal_the_whole(detect, cuts, calibrate):
    (y, u), options = record(SHORT), {"healthy": HEALTHY} if calibrate else {}
    options |= {"false_alarm": 0.02} | ({"forgetting": 0.8} if detect is changes else {})
    whole, pieces = detect(WRONG, y, u, **options), []
    for part in np.split(np.arange(SHORT), sorted(cuts)):
        pieces.append(detect(WRONG, y[part], u[part], **options))
        options = {"start": pickle.loads(pickle.dumps(pieces[-1].next))}
    for name in ("statistic", "threshold", "channel", "degrees_of_freedom"):
        joined = np.concatenate([getattr(piece, name) for piece in pieces])
        assert_allclose(joined, getattr(whole, name), 1e-9)


@both
@pytest.mark.slow
def test_a_stream_keeps_its_settings_unless_they_are_given_again(detect):
    y, u = record(SHORT)
    for settings in ({"false_alarm": 1e-4}, {"per": "record"}):
        first = detect(TRUTH, y, u, **settings)
        kept, given = (detect(TRUTH, y, u, start=first, **again) for again in ({}, settings))
        assert_array_equal(kept.threshold, given.threshold)
        reset = detect(TRUTH, y, u, start=first, false_alarm=0.01, per="step")
        assert reset.threshold[-1] == detect(TRUTH, y, u).threshold[-1] < kept.threshold[-1]


def test_healthy_data_hold_only_for_their_own_forgetting():
    first = changes(TRUTH, *HEALTHY, healthy=HEALTHY)
    with pytest.raises(ValueError, match="give healthy again"):
        changes(TRUTH, *HEALTHY, start=first, forgetting=0.8)


@pytest.mark.slow
@both
def test_the_rate_for_a_whole_record(detect):
    y, u = record(10_000 * 80)
    model = TRUTH.replace(P0=1.25 / 0.36)  # the pieces of one long record start at random

    def first(y, u):
        return detect(model, y, u, false_alarm=0.05, per="record").first

    found = jax.jit(jax.vmap(first))(y.reshape(-1, 80, 3), u.reshape(-1, 80))
    assert 0.04 < np.mean(found >= 0) < 0.06


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "most"), [(1, 0.014), (0.1, 0.02), (30, 0.02)])
def test_few_healthy_steps_hold_the_rate_of_a_slow_statistic(scale, most):
    model = kf.Model(A=0.9, C=1, Q=0.1, R=1, P0=1)
    drift = kf.Faults.drift(model, sensors=0, Q=1e-3)
    w, v = np.random.default_rng(0).normal(size=(2, 400, 600))
    w[:, 1:] *= 0.1**0.5
    y = scale**0.5 * (signal.lfilter([1], [1, -0.9], w) + v)
    found = jax.vmap(lambda y: kf.detect_faults(model, drift, y, healthy=y))(y)
    # Every record's threshold judges all the others.
    statistic = np.sort(np.asarray(found.statistic).ravel())
    rate = 1 - np.searchsorted(statistic, np.asarray(found.threshold)[:, -1]).mean() / len(
        statistic
    )
    assert 0.006 < rate < most


def test_events_are_the_runs_of_alarms():
    statistic, channel = np.array([2.0, 0, 2, 5, 3, 0, 0, 4]), np.arange(8)
    result = kf.Detection(
        statistic, np.ones(8), statistic > 1, channel, channel, None, np.True_, None
    )
    assert result.events == [(0, 1, 0), (2, 5, 3), (7, 8, 7)]
    assert "the first at step 0 (channel 0)" in repr(result)
    later = dataclasses.replace(result, alarm=result.alarm & (channel > 0))
    assert "the first at step 2 (channel 3)" in repr(later)
    batch = dataclasses.replace(result, alarm=np.stack([statistic > limit for limit in (1, 2, 9)]))
    assert result.first == 0 and batch.first.tolist() == [0, 3, -1]


@both
def test_the_forms_of_healthy(detect):
    def threshold(healthy):
        return np.asarray(
            detect(WRONG, *record(SHORT), healthy=healthy, false_alarm=0.0105).threshold
        )

    (y, u), gap = HEALTHY, np.full((20, 3), np.nan)
    assert_array_equal(threshold([HEALTHY]), threshold((y.tolist(), u.tolist())))
    assert_allclose(threshold((np.vstack([y, gap]), np.append(u, np.ones(20)))), threshold(HEALTHY))
    assert_allclose(threshold([HEALTHY, HEALTHY]), threshold(HEALTHY))
    for several in (([y, y], [u, u]), ([y] * 3, u), (np.stack([y, y]), [u, u])):
        assert_allclose(threshold(several), threshold([HEALTHY] * len(several[0])))
    with pytest.warns(UserWarning, match="healthy has 19. steps, too few.*476") as caught:
        threshold((y[:200], u[:200]))
    assert caught[0].filename == __file__
    for healthy, message in [
        (y, r"In healthy, which should be \(y, u\).*u is needed"),
        ([HEALTHY, (y[:, :2], u)], r"In healthy\[1\].*y has shape \(1000, 2\)"),
        ((gap, u[:20]), "healthy sets no threshold"),
        ([], "In healthy"),
    ]:
        with pytest.raises(ValueError, match=message):
            threshold(healthy)


def test_lists_of_numbers_and_of_records_for_one_output():
    model, y = kf.Model(A=0.5, C=1, Q=1, R=1, P0=1), np.random.default_rng(0).normal(size=SHORT)
    forms = y, y.tolist(), y[:, None].tolist(), [y, y], (y, y), (y, None), [(y, None)]
    first, *others = (np.asarray(changes(model, y, healthy=form).threshold) for form in forms)
    assert_allclose(others, [first] * len(others))


def test_bad_arguments():
    y, u = record(SHORT)
    first = changes(TRUTH, y, u)
    assert_allclose(*(changes(TRUTH, y, u, start=s).statistic for s in (first, first.next)))
    for detect, start in ((changes, first.next.belief), (faults, first)):
        with pytest.raises(ValueError, match="start must be the .next of a result of detect_"):
            detect(TRUTH, y, u, start=start)
    with pytest.raises(ValueError, match="start, in states and faults"):
        start = faults(TRUTH, y, u).next
        kf.detect_faults(TRUTH, kf.Faults.drift(TRUTH, sensors=0, Q=1), y, u, start=start)
    for options in ({"forgetting": 1}, {"forgetting": [0.9]}, {"false_alarm": 0}, {"per": "run"}):
        with pytest.raises(ValueError, match=next(iter(options))):
            changes(TRUTH, y, u, **options)


@pytest.mark.slow
def test_a_new_length_compiles_nothing(caplog):
    def work(steps):
        y, u = record(steps)
        for model in (WRONG, WRONG.replace(A=np.full((steps, 1, 1), 0.5))):
            for detect in (changes, faults):
                assert detect(model, y, u, healthy=(y, u)).events
        return kf.filter(WRONG, y, u)

    work(700)
    with jax.log_compiles():
        assert "FAILED" in str(kf.diagnose(work(811)))
    assert "Compiling" not in caplog.text


@pytest.mark.slow
def test_many_channels_and_a_singular_covariance_take_the_plain_paths_values():
    rng = np.random.default_rng(0)
    model = kf.Model(A=0.5, C=rng.normal(size=(6, 1)), Q=1, R=1, N=np.full((1, 6), 0.1), P0=1)
    drifts, y = kf.Faults.drift(model, sensors=range(6), Q=0.1), rng.normal(size=(12, 6))
    y[:3, 2:] = y[7, 1] = np.nan

    def statistic(y):
        return kf.detect_faults(model, drifts, y).statistic

    plain = jax.jit(lambda y: jax.jvp(statistic, (y,), (0 * y,))[0])(y)
    assert_allclose(statistic(y), plain, 1e-10)
    assert kf.detect_faults(model, drifts, y).degrees_of_freedom[-1] == 6


@pytest.mark.slow
def test_float32_and_a_diffuse_start_under_a_trace():
    y, u = record(SHORT)
    model = TRUTH.replace(diffuse=True)
    expected = changes(model, y, u, healthy=HEALTHY)
    arguments = jax.tree.map(lambda a: np.asarray(a, "f4"), (model, y, u, HEALTHY))
    traced = jax.jit(lambda model, y, u, h, rate: changes(model, y, u, healthy=h, false_alarm=rate))
    result = traced(*arguments, 0.01)
    assert result.ok and result.statistic.dtype == result.threshold.dtype == "f4"
    assert_allclose(result.statistic, expected.statistic, 1e-4)
    assert_allclose(result.threshold, expected.threshold, 1e-4)
    failed = traced(*arguments, 2.0)
    assert not failed.ok and np.isnan(failed.statistic).all() and not failed.alarm.any()


test_transformations = table(
    detect_changes=lambda theta, y: changes(plant(theta), gappy(y), false_alarm=0.1 * theta[0]),
)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:healthy has")
def test_derivatives_pass_through_the_healthy_data():
    def margin(values):
        model = kf.Model(A=0.9, C=1, Q=values[0], R=values[1], P0=1)
        healthy = np.random.default_rng(0).normal(size=12)
        result = changes(
            model, np.append(np.nan, 2 * healthy[1:]), false_alarm=0.5, healthy=healthy
        )
        return (result.statistic - result.threshold).sum()

    assert_differentiable(margin, np.array([0.5, 0.2]), hessian=False)


@pytest.mark.slow
def test_the_tennessee_experiment_on_a_simulated_plant(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    train, healthy, offset, noisy = (record(960, seed, gaps=0)[0] for seed in range(4))
    offset[160:, 1] += 2
    noisy[160:] *= 3
    np.savez("records.npz", train=train, healthy=healthy, fault_2=offset, fault_10=noisy)
    tennessee.main(["records.npz"])
    report = capsys.readouterr().out
    assert float(re.search(r"mean detection +(\S+)", report)[1]) > 95
    assert float(re.search(r"\nfalse alarms +(\S+)", report)[1]) < 5
    assert "Hotelling" in report and (tmp_path / "figures" / "tennessee.png").exists()
