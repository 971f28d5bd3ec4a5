import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from IPython.lib.pretty import pretty
from numpy.testing import assert_array_equal

import kfjax as kf
from kfjax._core.display import describe, table

MODEL = kf.Model(A=[[1, 0.1], [0, 1]], C=[1, 0], Q=0.01, R=4, diffuse=True)
MEAN = np.arange(200.0).reshape(100, 2)
COV = np.broadcast_to(np.diag([4.0, 9.0]), (100, 2, 2))
FORECAST = kf.Forecast(MEAN, COV, MEAN[:, :1], COV[:, :1, :1], np.True_, np.int32(0))
FAULTS = kf.Faults(A=1, Q=0.1, P0=1, to_output=1)
THINGS = [
    MODEL,
    kf.ContinuousModel(A=np.ones((500, 30, 30)), C=np.ones(30), Q=1, R=1, sampled=True),
    kf.StateSpace(-1, 1, 1, 0),
    kf.Gaussian([1, 2], 3),
    FAULTS,
    FORECAST,
]


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (np.array([[1, 0.1], [-0.0, 1]]), "[1 0.1; 0 1]"),
        (0.5 * np.eye(40), "0.5 I"),
        (np.diag([1.0, 2, 3, 4, 5]), "diag(1 2 3 4 5)"),
        (np.ones((5, 5)), "float64 array of shape (5, 5)"),
        (np.zeros((0, 2)), "float64 array of shape (0, 2)"),
        (np.array([True, False]), "[True False]"),
        (np.array([1234567]), "[1234567]"),
        (np.float32(0.1), "0.1"),
        (np.array([1 + 2j]), "[1+2j]"),
        (
            {"gain": np.array(2.0), "rest": (MEAN,)},
            "{gain: 2, rest: (float64 array of shape (100, 2))}",
        ),
        (MODEL, "Model: 2 states, 1 output"),
    ],
)
def test_values_take_one_line(value, text):
    assert describe(value) == text


def test_tables_align():
    rows = [("a", np.int64(123456789), 1 / 3), ("long", 2, None)]
    assert table(rows, ("name", "n", "x")).splitlines() == [
        "name          n       x",
        "a     123456789  0.3333",
        "long          2",
    ]
    assert table([], ("name", "n")) == "name  n"


@pytest.mark.parametrize("thing", THINGS, ids=lambda thing: type(thing).__name__)
def test_everything_prints_briefly_wherever_it_is(thing):
    assert str(thing) == repr(thing) == pretty(thing) == f"{thing}"
    texts = [str(thing), pretty([thing])[1:], str(jax.eval_shape(lambda: thing))]
    jax.eval_shape(lambda traced: texts.append(str(traced)), thing)
    for change in (lambda x: np.stack([x] * 3), np.shape, lambda x: None, lambda x: 0, np.any):
        texts.append(str(jax.tree.map(change, thing)))
    for text in texts:
        assert text.startswith(type(thing).__name__)
        assert len(text.splitlines()) <= 14 and max(map(len, text.splitlines())) <= 80
        assert "Array(" not in text and "Tracer" not in text


def test_a_series_shows_its_size_and_last_estimate():
    title, last = str(FORECAST).splitlines()[:2]
    assert title == "Forecast: 100 steps, 2 states"
    assert last == "  last estimate  198 ± 2, 199 ± 3"
    batch = jax.tree.map(lambda leaf: np.stack([leaf] * 3), FORECAST)
    assert str(batch).startswith("Forecast: 100 steps, 2 states, in a batch of shape (3,)")
    with pytest.raises(ValueError, match="a batch"):
        batch.to_frame()


def test_frames():
    frame = FORECAST.to_frame()
    assert list(frame) == ["x0", "x0_std", "x1", "x1_std", "y0", "y0_std"]
    assert_array_equal(frame.loc[3], [6, 2, 7, 3, 6, 2])
    assert FORECAST.to_frame(jax.numpy.arange(100) / 2).index[3] == 1.5
    series = pd.Series(0.0, pd.period_range("1900", periods=100, freq="Y"), name="level")
    frame = FORECAST.to_frame(series, ["level", "slope"])
    assert list(frame)[::2] == ["level", "slope", "level_measured"]
    assert frame.loc["1901", "slope"] == 3
    levels = pd.MultiIndex.from_product([range(10), range(10)])
    pd.testing.assert_index_equal(FORECAST.to_frame(levels).index, levels)
    unknown = dataclasses.replace(FORECAST, cov=np.where(COV > 0, np.inf, COV))
    assert np.isinf(unknown.to_frame()["x1_std"]).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"index": range(99)}, r"index has shape \(99,\)"),
        ({"names": ["a"]}, r"names has shape \(1,\)"),
        ({"names": ["a", "a"]}, "distinct"),
    ],
)
def test_bad_labels(options, words):
    with pytest.raises(ValueError, match=words):
        FORECAST.to_frame(**options)
