"""Raising a predictor's likelihood by Levenberg–Marquardt steps on its prediction errors."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.fft

from kfjax._fitting.identification.logs import Segment
from kfjax._fitting.identification.predictor import (
    Prediction,
    Predictor,
    error_cov,
    gramian,
    run,
    whitener,
)

# Chance alone gains half a unit of log-likelihood for each parameter. A step that gains less than
# this for each moves the estimate by a tenth of its standard error.
_SETTLED = 0.005
# The damping at the start, its least value, and the value at which no step is left to try.
_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-4, 1e-10, 1e4
# The Jacobian of one piece of a segment has at most about this many entries: 80 MB.
_MOST_ENTRIES = 10**7
# What an entry of the Jacobian costs to form, in multiplications of its product with itself.
_ENTRY_COST = 1000


class Refined(NamedTuple):
    """The best predictor found, the loss before and after each step, and whether it settled."""

    predictor: Predictor
    history: list[float]
    converged: bool


def step_cost(predictor: Predictor, segments: list[Segment]) -> float:
    """The work of one step, in multiplications."""
    entries = sum(map(len, segments)) * len(predictor.C) * predictor.size()
    return entries * (predictor.size() + _ENTRY_COST)


def refine(
    predictor: Predictor, segments: list[Segment], floor: float, steps: int, hold_K: bool = False
) -> Refined:
    """Take at most `steps` steps. The predictor must be stable, and stays so."""
    _, B, C, D, *_ = predictor
    is_K = np.broadcast_to(np.arange(B.shape[1]) < len(C), B.shape)
    moves = ~(hold_K & np.pad(is_K.ravel(), (C.size, D.size)))
    if not predictor.from_rest:
        length = _MOST_ENTRIES // (len(predictor.C) * predictor.size()) + 1
        segments = [piece for z in segments for piece in np.array_split(z, 1 + len(z) // length)]
    runs = [run(predictor, z) for z in segments]
    history, damping = [sum(each.loss for each in runs)], _DAMPING
    for _ in range(steps):
        chart = _chart(predictor)
        terms = (_normal_equations(predictor, chart, *p) for p in zip(segments, runs, strict=True))
        curvature, gradient = functools.reduce(lambda a, b: (a[0] + b[0], a[1] + b[1]), terms)
        curvature, gradient = curvature * moves * moves[:, None], gradient * moves
        # Marquardt's scaling, with a floor for the parameters that have no effect.
        scaling = np.diag(curvature.diagonal() + _LEAST_DAMPING * curvature.diagonal().mean())
        while True:
            step = np.linalg.solve(curvature + damping * scaling, gradient)
            trial = _moved(predictor, chart, step)
            if trial.is_stable():
                trial_runs = [run(trial, z) for z in segments]
                if sum(each.loss for each in trial_runs) < history[-1]:
                    break
            if (damping := 10 * damping) > _MOST_DAMPING:
                return Refined(predictor, history, True)
        errors = np.concatenate([each.errors for each in trial_runs])
        predictor = trial._replace(S=error_cov(errors.T @ errors, len(errors), trial.size(), floor))
        runs, damping = [run(predictor, z) for z in segments], max(damping / 10, _LEAST_DAMPING)
        history.append(sum(each.loss for each in runs))
        if history[-2] - history[-1] < _SETTLED * predictor.size():
            return Refined(predictor, history, True)
    return Refined(predictor, history, False)


def _chart(predictor: Predictor) -> np.ndarray:
    """m directions for the columns of `[A; C]`, along which no move is a mere change of basis.

    They satisfy `A' W dA + C' dC = 0`, with W the observability Gramian. A change of basis X gives
    `W X - A' W X A` there, which is not zero for a stable A.
    """
    A, C = predictor.A, predictor.C
    weighted = np.linalg.solve(predictor.S, C)
    normals = np.vstack([gramian(A, C.T @ weighted) @ A, weighted])
    return np.linalg.qr(normals, mode="complete")[0][:, len(A) :]


def _moved(predictor: Predictor, chart: np.ndarray, step: np.ndarray) -> Predictor:
    A, B, C, D, S, from_rest = predictor
    along, dB, dD = np.split(step, [C.size, C.size + B.size])
    dA, dC = np.split(chart @ along.reshape(C.shape), [len(A)])
    return Predictor(A + dA, B + dB.reshape(B.shape), C + dC, D + dD.reshape(D.shape), S, from_rest)


def _normal_equations(
    predictor: Predictor, chart: np.ndarray, z: Segment, result: Prediction
) -> tuple[np.ndarray, np.ndarray]:
    """`J J'` and `J e` for the whitened predictions, with the starting state eliminated."""
    (m, n), white, x = predictor.C.shape, whitener(predictor.S), result.states
    response = result.response.transpose(2, 1, 0)

    def at_once(directions: np.ndarray, signals: np.ndarray) -> np.ndarray:
        return (white @ directions).T[:, None, :, None] * signals.T[:, None, :]

    blocks = (
        _convolved(np.tensordot(chart[:n].T, response, 1), x) + at_once(chart[n:], x),
        _convolved(response, z),
        at_once(np.eye(m), z[:, -predictor.D.shape[1] :]),
    )
    J = np.concatenate([block.reshape(-1, m, len(z)) for block in blocks])
    early, lost = J[..., : response.shape[-1]], 0.0
    if predictor.from_rest:
        # The start is still: x = A x + B [ŷ, u, 1]. A parameter moves it through A, B or ŷ.
        still = np.r_[z[0, :m] - result.errors[0], z[0, m:]]
        drives = predictor.B[:, :m] @ np.linalg.solve(white, J[..., 0].T)
        drives[:, : -predictor.D.size] += np.c_[np.kron(chart[:n], x[0]), np.kron(np.eye(n), still)]
        early += np.tensordot(predictor.settled(drives).T, response, 1)
    else:
        shared = early.reshape(len(J), -1) @ response.reshape(n, -1).T
        lost = shared @ np.linalg.solve(result.information, shared.T)
    J = J.reshape(len(J), -1)
    return J @ J.T - lost, J @ (white @ result.errors.T).ravel()


def _convolved(responses: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """Each response `(m, lags)` to each signal, one step late: `(responses, signals, m, T)`."""
    size = scipy.fft.next_fast_len(len(signals) + responses.shape[-1], real=True)
    late = np.pad(signals.T[:, :-1], [(0, 0), (1, 0)])
    spectra = scipy.fft.rfft(responses, size)[:, None] * scipy.fft.rfft(late, size)[:, None]
    return scipy.fft.irfft(spectra, size)[..., : len(signals)]
