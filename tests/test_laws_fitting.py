"""Ways to write the same log down, none of which may change what is fitted to it."""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import dlsim

import kfjax as kf

pytestmark = pytest.mark.filterwarnings("error:The (fit|input)")

STEPS = 200
A, B, C = 0.8, 1.0, np.array([1.0, -0.5])
DATES = pd.date_range("2024-01-01", periods=STEPS, freq="h")


class Spelling(NamedTuple):
    """The log as `(scale y + offset)[:, order]` and `gain u + bias`."""

    scale: np.ndarray = np.ones(2)
    offset: np.ndarray = np.zeros(2)
    order: tuple = (0, 1)
    gain: float = 1.0
    bias: float = 0.0
    pandas: bool = False

    def log(self, y, u):
        y, u = (self.scale * y + self.offset)[:, self.order], self.gain * u + self.bias
        return (pd.DataFrame(y, DATES), pd.Series(u, DATES)) if self.pandas else (y, u)

    def model(self):
        """The true dynamics, with noises of one in these units."""
        rows, drive = list(self.order), B / self.gain
        offsets = {"x_offset": -drive * self.bias, "y_offset": self.offset[rows]}
        return kf.Model(A=A, B=drive, C=(self.scale * C)[rows, None], Q=1, R=1, P0=1, **offsets)


LAWS = {
    "offset": Spelling(offset=np.array([3e3, -40]), bias=500),
    "units": Spelling(scale=np.array([1e-5, -3e4]), gain=1e-3),
    "pandas": Spelling(pandas=True),
    "order": Spelling(order=(1, 0)),
}


def record(seed, kind):
    rng = np.random.default_rng(seed)
    x, y, u = 0.0, rng.normal(size=(STEPS, 2)) * [0.3, 0.1], rng.normal(size=STEPS)
    if kind == "step":
        u = 5.0 * (np.arange(STEPS) >= 3)
    for k in range(STEPS):
        y[k] += C * x
        u[k] -= 0.5 * y[k, 0] * (kind == "loop")
        x = A * x + B * u[k] + 0.2 * rng.normal()
    return y, u


def fitted(seed, spelling):
    """The noises, their errors and the likelihood, in the first spelling's terms."""
    y, u = record(seed, "open")
    y[seed::7, 0] = np.nan
    fit = kf.fit(spelling.model(), *spelling.log(y, u))
    back, units = np.argsort(spelling.order), np.outer(spelling.scale, spelling.scale)
    R, error = (np.asarray(M)[back][:, back] for M in (fit.model.R, fit.standard_errors()["R"]))
    loss = fit.loss - np.isfinite(y).sum(0) @ np.log(abs(spelling.scale))
    return np.r_[fit.model.Q.ravel(), (R / units).ravel(), (error / abs(units)).ravel(), loss]


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("seed", range(3))
def test_fit(law, seed):
    assert_allclose(fitted(seed, LAWS[law]), fitted(seed, Spelling()), 1e-4, 1e-7, equal_nan=False)


@functools.cache
def identified(kind, law):
    """The step response and the likelihood, in the first spelling's terms."""
    spelling = LAWS.get(law, Spelling())
    fit = kf.identify(*spelling.log(*record(0, kind)))
    system = *(np.asarray(getattr(fit.model, name)) for name in "ABCD"), 1
    response = dlsim(system, np.full(30, spelling.gain))[1][:, np.argsort(spelling.order)]
    loss = fit.loss - STEPS * np.log(abs(spelling.scale)).sum()
    return np.append(response / spelling.scale, loss)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("kind", ["open", "loop", pytest.param("step", marks=pytest.mark.slow)])
def test_identify(law, kind):
    assert_allclose(identified(kind, law), identified(kind, None), 1e-4, 1e-4, equal_nan=False)


@pytest.mark.parametrize("several", [False, True])
@pytest.mark.parametrize("method", [functools.partial(kf.fit, Spelling().model()), kf.identify])
def test_rows_with_different_labels_are_not_paired(method, several):
    y, u = LAWS["pandas"].log(*record(0, "open"))
    late = u.shift(5, freq="h")
    with pytest.raises(ValueError, match="different indexes"):
        method(*(([y, y], [u, late]) if several else (y, late)))
