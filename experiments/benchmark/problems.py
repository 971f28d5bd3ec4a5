"""The models and records that everyone is timed on."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float


class Problem(NamedTuple):
    """A model in plain arrays, and its record. In a batch y, and perhaps Q, has a leading axis."""

    A: Float[np.ndarray, "n n"]
    C: Float[np.ndarray, "m n"]
    Q: Float[np.ndarray, "*batch n n"]
    R: Float[np.ndarray, "m m"]
    x0: Float[np.ndarray, " n"]
    P0: Float[np.ndarray, "n n"]
    y: Float[np.ndarray, "*batch time m"]

    def fields(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if name != "y"}

    def one_step_earlier(self) -> "Problem":
        """The same problem for a library that predicts before its first update."""
        back = np.linalg.inv(self.A)
        return self._replace(x0=back @ self.x0, P0=back @ (self.P0 - self.Q) @ back.T)

    def with_gaps(self, share: float) -> "Problem":
        """Lose this share of the measurements at random, channel by channel."""
        lost = np.random.default_rng(1).random(self.y.shape) < share
        return self._replace(y=np.where(lost, np.nan, self.y))


def make(n: int, m: int, steps: int, records: int | None = None, own_Q: bool = False) -> Problem:
    """A dense, stable random model and data drawn from it."""
    rng = np.random.default_rng(0)
    A = 0.95 * np.linalg.qr(rng.normal(size=(n, n)))[0]
    C, F, G = rng.normal(size=(m, n)), rng.normal(size=(n, 2 * n)), rng.normal(size=(m, 2 * m))
    Q, R = 0.05 * F @ F.T / n, 0.5 * G @ G.T / m
    batch = () if records is None else (records,)
    x, y = rng.normal(size=(*batch, n)), rng.multivariate_normal(np.zeros(m), R, (*batch, steps))
    for k, w in enumerate(rng.multivariate_normal(np.zeros(n), Q, (steps, *batch))):
        y[..., k, :] += x @ C.T
        x = x @ A.T + w
    scales = rng.uniform(0.5, 2, (*batch, 1, 1)) if own_Q else 1
    return Problem(A, C, scales * Q, R, np.zeros(n), A @ A.T + Q, y)
