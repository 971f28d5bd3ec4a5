"""A plant as its steady Kalman predictor, and how well that predicts a segment."""

import warnings
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from kfjax._fitting.identification.logs import Logs, Segment
from kfjax._models.model import Model

# The variance of a starting state, over the state's variance in the log. A new log may begin
# outside the range of the old one; a far vaguer start would overshoot in its first steps.
START_VARIANCE = 4.0
# A power of A this small adds nothing in float64.
_NEGLIGIBLE = 1e-17


class Predictor(NamedTuple):
    """`x[k+1] = A x + B z` and `y = C x + D z + e` with `cov(e) = S`, for rows `z = [y, u, 1]`.

    A is the filter's `A - K C`, and B begins with K. D reads only the last columns of z:
    `[u, 1]`, or the 1 alone. The states have a variance near one. A segment may start in any state,
    or if `from_rest` in the one that its first input holds still.
    """

    A: Float[np.ndarray, "state state"]
    B: Float[np.ndarray, "state channel"]
    C: Float[np.ndarray, "output state"]
    D: Float[np.ndarray, "output direct"]
    S: Float[np.ndarray, "output output"]
    from_rest: bool = False

    def size(self) -> int:
        """The number of parameters of the prediction, net of the choice of basis and origin."""
        return self.B.size + self.C.size + self.D.size - len(self.A)

    def is_stable(self) -> bool:
        """Does the predictor forget its start?"""
        return np.abs(np.linalg.eigvals(self.A)).max() < 1

    def plant(self) -> Float[np.ndarray, "state state"]:
        """The plant's own A."""
        return self.A + self.B[:, : len(self.C)] @ self.C

    def simulator(self) -> "Predictor":
        """The same plant with K = 0, which predicts from u alone."""
        m = len(self.C)
        B = np.c_[0 * self.B[:, :m], self.B[:, m:]]
        B[:, -self.D.shape[1] :] += self.B[:, :m] @ self.D
        return self._replace(A=self.plant(), B=B)

    def settled(self, drive: np.ndarray) -> np.ndarray:
        """The state that a constant drive leads the plant to."""
        return np.linalg.lstsq(np.eye(len(self.A)) - self.plant(), drive)[0]


class Prediction(NamedTuple):
    """A predictor's pass over a segment, from rest or from the state that fits it best."""

    states: Float[np.ndarray, "time state"]
    errors: Float[np.ndarray, "time output"]
    response: Float[np.ndarray, "time output state"]  # S^-½ C A^k, until it has died out
    information: Float[np.ndarray, "state state"]  # on the starting state, with its prior
    loss: float  # the exact negative log-likelihood


def whitener(S: np.ndarray) -> np.ndarray:
    """The inverse of the lower Cholesky factor."""
    return np.linalg.inv(np.linalg.cholesky(S))


def _powers(C: np.ndarray, A: np.ndarray, steps: int) -> Float[np.ndarray, "time row state"]:
    """`C A^k` for k below `steps`, or until it has died out."""
    rows = C
    while len(rows) < steps * len(C) and np.abs(A).max() > _NEGLIGIBLE:
        rows, A = np.vstack([rows, rows @ A]), A @ A
    return rows.reshape(-1, *C.shape)[:steps]


def _propagate(A: np.ndarray, drive: np.ndarray) -> Float[np.ndarray, "time state"]:
    """`x[k] = A x[k-1] + drive[k]`, by odd-even reduction: log T array operations."""
    if len(drive) == 1 or np.abs(A).max() < _NEGLIGIBLE:
        return drive
    x = drive.copy()
    x[1::2] = _propagate(A @ A, drive[:-1:2] @ A.T + drive[1::2])
    x[2::2] += x[1:-1:2] @ A.T
    return x


def run(predictor: Predictor, z: Segment) -> Prediction:
    """Predict a segment one step ahead. A starting state that is unknown is integrated out."""
    A, B, C, D, S, from_rest = predictor
    (m, n), white = C.shape, whitener(S)
    states = _propagate(A, np.vstack([np.zeros(n), z[:-1] @ B.T]))
    direct = z[:, -D.shape[1] :] @ D.T
    response = _powers(white @ C, A, len(z))
    flat, reach = response.reshape(-1, n), len(response)
    information = flat.T @ flat + np.eye(n) / START_VARIANCE
    if from_rest:
        start, surprise = predictor.settled(B @ np.r_[direct[0], z[0, m:]]), 0.0
    else:
        unexplained = (z[:, :m] - direct - states @ C.T)[:reach] @ white.T
        start = np.linalg.solve(information, flat.T @ unexplained.ravel())
        volume = np.linalg.slogdet(START_VARIANCE * information)[1]
        surprise = start @ start / START_VARIANCE + volume
    transient = _powers(start[None], A.T, len(z))[:, 0]
    states[: len(transient)] += transient
    errors = z[:, :m] - direct - states @ C.T
    surprise += np.sum((errors @ white.T) ** 2) + len(z) * np.linalg.slogdet(2 * np.pi * S)[1]
    return Prediction(states, errors, response, information, surprise / 2)


def loss(predictor: Predictor, segments: list[Segment]) -> float:
    """The negative log-likelihood of the segments. Infinite for a predictor that blows up."""
    return sum(run(predictor, z).loss for z in segments) if predictor.is_stable() else np.inf


def error_cov(products: np.ndarray, rows: int, size: int, floor: float) -> np.ndarray:
    """The covariance of errors on new data, from the sum of `e e'` over the rows that were fitted.

    Akaike's final prediction error allows for the `size` parameters. No variance is below `floor`.
    """
    used = min(size / len(products) / rows, 0.9)
    values, vectors = np.linalg.eigh(products / rows * (1 + used) / (1 - used))
    return (vectors * np.maximum(values, floor)) @ vectors.T


def gramian(A: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The solution of `W = A' W A + weight` for a stable A."""
    with warnings.catch_warnings(action="ignore"):  # a refinement may near the unit circle
        return scipy.linalg.solve_discrete_lyapunov(A.T, weight, method="bilinear")


def as_model(predictor: Predictor, segments: list[Segment], logs: Logs) -> Model:
    """A plant whose steady Kalman filter is this predictor, in the units of the logs.

    A log fixes K and S, but not how the noise is split between Q, N and R. The innovation form,
    `w = K v`, would claim to know the state exactly. This one gives the filter an error P:

        Q = K S K' + P - A P A',    N = K S - A P C',    R = S - C P C'

    They form a covariance if P is at most the inverse of the predictor's observability Gramian.
    """
    m, A, C, S = logs.outputs, predictor.plant(), predictor.C, predictor.S
    K = predictor.B[:, :m]
    D = np.pad(predictor.D, [(0, 0), (predictor.B.shape[1] - m - predictor.D.shape[1], 0)])
    B = predictor.simulator().B[:, m:]
    # Half the limit. The identity keeps P below the state's variance where it is barely observed.
    P = np.linalg.inv(gramian(predictor.A, C.T @ np.linalg.solve(S, C) + np.eye(len(A)))) / 2
    y_scale, u_scale, u_mean = logs.scale[:m, None], logs.scale[m:], logs.mean[m:]
    states = np.concatenate([run(predictor, z).states for z in segments])
    covariances = {
        "Q": K @ S @ K.T + P - A @ P @ A.T,
        "R": y_scale * (S - C @ P @ C.T) * y_scale.T,
        "P0": START_VARIANCE * np.cov(states.T) + P,
    }
    fields = {name: (cov + cov.T) / 2 for name, cov in covariances.items()} | {
        "A": A,
        "C": y_scale * C,
        "N": (K @ S - A @ P @ C.T) * y_scale.T,
        "x_offset": B[:, -1] - B[:, :-1] @ (u_mean / u_scale),
        "y_offset": logs.mean[:m] + y_scale[:, 0] * (D[:, -1] - D[:, :-1] @ (u_mean / u_scale)),
        "x0": states.mean(axis=0),
    }
    if len(u_scale):
        fields |= {"B": B[:, :-1] / u_scale, "D": y_scale * D[:, :-1] / u_scale}
    return Model(**{name: value.astype(logs.dtype) for name, value in fields.items()})
