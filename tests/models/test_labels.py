"""What a pandas index says is heard, and a sample time is kept."""

import pickle

import control
import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kfjax as kf
from kfjax import models

MODEL = kf.Model(A=0.9, C=1, Q=1, R=1, P0=1)
DAYS = pd.date_range("2024-03-01", periods=60)
JITTER = pd.to_timedelta(np.random.default_rng(0).uniform(-8, 8, 60), "h")
EVEN = [
    DAYS,
    DAYS + JITTER,
    DAYS.tz_localize("Europe/Oslo"),
    DAYS.to_period(),
    DAYS - DAYS[0],
    pd.Index(DAYS.date),
    pd.bdate_range("2024-03-01", periods=60),
    pd.bdate_range("2024-03-01 12:00", periods=60, normalize=False) + JITTER / 4,
    pd.date_range("2020", periods=60, freq="MS"),
    pd.date_range("2020", periods=60, freq="BME") + JITTER,
]
NUMBERS = [pd.RangeIndex(60), pd.Index(1900 + 2 * np.arange(60)), pd.Index(np.arange(60) / 10)]
NUMBERS += [EVEN[-2].strftime("%Y%m").astype(int), DAYS.strftime("%Y%m%d").astype(int)]


def series(index):
    return pd.Series(np.sin(np.arange(len(index))), index)


@pytest.mark.parametrize("index", EVEN + NUMBERS)
def test_only_absent_rows_are_holes(index):
    y = series(index)
    assert_array_equal(kf.filter(MODEL, y).mean, kf.filter(MODEL, y.to_numpy()).mean)
    for absent in ([30], [1, 2, 3], [58]):
        with pytest.raises(ValueError, match="has a hole between.*asfreq"):
            kf.filter(MODEL, y.drop(index[absent]))
    if index.dtype.kind not in "if":
        with pytest.raises(ValueError, match="runs backward"):
            kf.filter(MODEL, y[::-1])


@pytest.mark.parametrize("index", [DAYS, DAYS + JITTER / 2, *EVEN[2:], *NUMBERS])
def test_pieces_must_follow_each_other(index):
    y, belief = series(index), None
    for piece in y.iloc[:1], y.iloc[1:2], y.iloc[2:21], y.iloc[21:22], y.iloc[22:30]:
        belief = pickle.loads(pickle.dumps(kf.filter(MODEL, piece, start=belief).next))
    rest = kf.filter(MODEL, y.iloc[30:], start=belief)
    assert_allclose(rest.mean, kf.filter(MODEL, y).mean[30:])
    for first, message in (31, "hole between the pieces"), (29, "overlap"), (10, "overlap"):
        with pytest.raises(ValueError, match=message):
            kf.filter(MODEL, y.iloc[first:], start=belief)


def test_a_stream_of_single_rows_finds_its_step():
    y, result = series(DAYS), None
    for k in range(3):
        result = kf.filter(MODEL, y.iloc[k : k + 1], start=result)
    with pytest.raises(ValueError, match="hole between the pieces"):
        kf.filter(MODEL, y.iloc[4:5], start=result)


BIAS = kf.Faults.bias(MODEL, sensors=0, P0=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "run",
    [
        lambda y, start: (kf.smooth if start else kf.filter)(MODEL, y, start=start),
        lambda y, start: kf.imm_filter([MODEL], y, transition=[[1]], start=start),
        lambda y, start: kf.two_stage_filter(MODEL, BIAS, y, start=start),
        lambda y, start: kf.detect_faults(MODEL, BIAS, y, start=start),
        lambda y, start: kf.detect_changes(MODEL, y, start=start),
    ],
)
def test_every_stream_hears_a_hole_between_its_pieces(run):
    y = series(DAYS)
    first = pickle.loads(pickle.dumps(run(y[:20], None).next))
    assert run(y[20:], first).ok
    with pytest.raises(ValueError, match="start ends at 2024-03-20.*y begins at 2024-03-24"):
        run(y[23:], first)


def test_numbers_that_count_rows_are_no_times():
    rng = np.random.default_rng(0)
    some = np.flatnonzero(rng.random(120) < 0.5)
    for pieces in [
        [some[:30], some[30:]],
        [range(0, 30, 3), range(2, 30, 3), range(30)],
        [range(1, 30), range(1, 30), range(1), range(1)],
        [DAYS - DAYS[0], DAYS - DAYS[0], DAYS, range(5, 9)],
        [range(30, 0, -1), np.r_[:9, :9], *np.split(rng.permutation(30), [9, 10, 11])],
    ]:
        result = None
        for index in pieces:
            result = kf.filter(MODEL, series(index), start=result)
        whole = kf.filter(MODEL, np.concatenate([series(index) for index in pieces]))
        assert_allclose(result.next.mean, whole.next.mean)
    with pytest.raises(ValueError, match="has a hole"):
        kf.filter(MODEL, series(pd.Index(some, name="step")))
    with pytest.raises(ValueError, match="fill any hole.*upsample"):
        kf.filter(MODEL, pl.DataFrame({"day": DAYS.delete(3).to_numpy(), "y": np.ones(59)}))


def test_holes_do_not_matter_to_a_model_with_stamps_or_without_dynamics():
    y = series(DAYS.delete([4, 5]))
    plant = kf.ContinuousModel(A=0, C=1, Q=1, R=1, P0=1)
    for model in (plant.discretize(times=y.index), MODEL.replace(A=1, Q=0)):
        assert kf.filter(model, y).ok


@pytest.mark.parametrize(
    "run",
    [
        kf.filter,
        kf.smooth,
        kf.log_likelihood,
        kf.wiener_filter,
        lambda model, y, u: kf.sample(model, jax.random.key(0), y, u, draws=1),
        lambda model, y, u: kf.imm_filter([model], y, u, transition=[[1]]),
        lambda model, *data: kf.two_stage_filter(
            model, kf.Faults.bias(model, sensors=0, P0=1), *data
        ),
        lambda model, y, u: kf.identify(y, u),
    ],
)
def test_y_and_u_must_share_their_index(run):
    with pytest.raises(ValueError, match="different indexes"):
        run(MODEL.replace(B=1), series(DAYS[5:]), series(DAYS[:-5]))


def test_a_column_of_dates_labels_the_rows():
    dates, result = DAYS.tz_localize("Asia/Tokyo"), kf.filter(MODEL, series(DAYS))
    for column in (pd.Series(dates, name="date"), pl.Series(list(dates.to_pydatetime()))):
        frame = result.to_frame(column)
        assert (frame.index == dates).all() and str(frame.index.tz) == "Asia/Tokyo"
        assert "y0_innovation" in frame


def test_the_sample_time_reaches_other_libraries(tmp_path):
    model = kf.ContinuousModel(A=-1, B=1, C=1, Q=1, R=1, P0=1).discretize(0.1)
    kf.save(tmp_path / "model", model)
    for thing in (
        model.replace(R=2),
        kf.load(tmp_path / "model"),
        pickle.loads(pickle.dumps(model)),
        kf.Model.from_system(control.ss(0.5, 1, 1, 0, 0.1), Q=1, R=1),
        models.constant_velocity(dt=0.1) + models.arma([0.5]),
        kf.steady_state(model).observer,
    ):
        assert thing.to_scipy().dt == thing.to_control().dt == 0.1
    assert MODEL.to_scipy().dt is True
    assert jax.tree.structure(model) == jax.tree.structure(MODEL.replace(B=1))


def test_fits_hear_the_index_and_the_hold():
    y, plant = series(DAYS), kf.ContinuousModel(A=-1, B=1, C=1, Q=1, R=1, P0=1)
    holed = y.drop(DAYS[[20, 21]])
    for run, message in [
        (lambda: kf.fit(MODEL, holed, free="Q"), "has a hole"),
        (lambda: kf.fit(plant, holed, holed, free="Q", dt=1), "has a hole"),
        (lambda: kf.identify(holed), "has a hole"),
        (lambda: kf.fit(MODEL.replace(B=1), y[5:], y[:-5], free="Q"), "different indexes"),
        (lambda: kf.fit(plant.discretize(1, hold="linear"), y, y, free="B"), "B and B_ramp"),
    ]:
        with pytest.raises(ValueError, match=message):
            run()


@pytest.mark.slow
def test_a_fitted_model_keeps_its_sample_time():
    model = kf.ContinuousModel(A=-1, C=1, Q=1, R=1, P0=1).discretize(0.1)
    assert kf.fit(model, series(DAYS), free="R").model.to_scipy().dt == 0.1
