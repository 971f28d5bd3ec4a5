"""Noticing a fit that has nothing to go by, or whose likelihood is high for the wrong reason."""

import numpy as np

from kfjax._backend import full_precision
from kfjax._core.arrays import is_concrete, numpy_for
from kfjax._core.padding import is_eager
from kfjax._fitting.errors import Uncertainty
from kfjax._fitting.objective import Likelihood, Objective
from kfjax._fitting.optimiser.control_flow import Value
from kfjax._fitting.optimiser.minimum import Exit, Minimum
from kfjax._fitting.optimiser.search import Layout, Search
from kfjax._fitting.parameters.free import AnyModel, Template, readable
from kfjax._fitting.parameters.spaces import Fields
from kfjax._fitting.stacks import Readings

# A state has run away once a step's noise is this many times the deviation that P0 gives it, and
# has grown as much itself. Fits of a measured plant that failed on new data had 28 or more.
_RUNAWAY = 20

_ENTROPY = 1.42  # what a standard normal reading adds to the loss, on average

_CONSEQUENCES = {
    "R": "the filter will take that sensor for exact. Freeze it at the sensor's known variance",
    "Q": "the filter may stop following that state. If it can drift, freeze Q at a small value",
    "P0": "the filter will take that start for exact. Freeze P0, or fit it to several records",
}


def require_readings(score: Likelihood, model: AnyModel) -> None:
    """Raise if concrete records leave the likelihood nothing to depend on."""
    readings = score.readings()
    if is_concrete(readings) and not readings.counts.any():
        raise ValueError("y holds no measurement to fit: every entry is NaN.")
    if is_eager(score, model) and not readings.spare and not score.predicts_a_reading(model):
        raise ValueError(
            f"Too little data: the diffuse start uses up every reading. A record needs more than "
            f"{score.diffuse}, one for each diffuse state. Fit a longer one, or give a P0."
        )


def has_no_noise(readings: Readings, loss: Value, status: Value) -> Value:
    """Has the search shrunk the innovations below the round-off of y, or tried to on a constant?"""
    xp, (counts, spare, least, greatest) = numpy_for(readings, loss, status), readings
    size = xp.where(counts > 0, xp.maximum(abs(least), abs(greatest)), 0)
    log_eps = float(np.log(np.finfo(size.dtype).eps))
    entropy = xp.log(xp.where(size > 0, size, 1)) + log_eps + _ENTROPY
    is_exact = (spare > 0) & (loss * counts.sum() < spare * (counts * entropy).sum())
    is_stuck = (status == int(Exit.STALLED)) | (status == int(Exit.AT_EDGE))
    return is_exact | is_stuck & readings.constant.any()


def require_variation(readings: Readings) -> None:
    """Raise if a channel is constant, as the cause of a likelihood with no maximum."""
    for i in np.flatnonzero(readings.constant):
        name = f"Column {i} of y" if len(readings.counts) > 1 else "The series y"
        raise ValueError(
            f"{name} is constant, at {readings.least[i]:g}, so the likelihood grows without limit "
            "as its noise shrinks. Leave it out, or freeze its noise."
        )


@full_precision
def ran_away(objective: Objective, model: AnyModel) -> Value:
    """Has the search changed the state's units until a fixed P0 passes for an exact start?

    With C and the noise both free, nothing but P0 sets those units.
    """
    free = objective.space.names if isinstance(objective.space, Fields) else ()
    if "C" not in free or not {"G", "Q"} & set(free) or "P0" in free or model.P0 is None:
        return False

    def noise(model: AnyModel) -> Value:
        G, Q = readable(model.G), readable(model.Q)
        return (G @ Q * G).sum(-1).reshape(-1, G.shape[-2]).max(0)

    start, limit = readable(model.P0).diagonal(), noise(model) / _RUNAWAY**2
    is_fixed = (start > 0) & ~np.array(model.diffuse)
    assert isinstance(template := objective.build, Template)
    return (is_fixed & (limit > start) & (limit > noise(template.model))).any()


def kinks(objective: Objective, found: Minimum) -> np.ndarray:
    """For each coordinate, does the slope jump: by no more over a long step than a short?"""
    x, curvature, flow = found.point.x, found.curvature, objective.flow()
    if curvature is None or curvature.axes is None:
        return np.zeros(len(x), bool)
    bend = Search(flow, found.point, objective.scale()).bend

    def is_kink(step: np.ndarray) -> bool:
        def change(times: int) -> float:
            ahead, behind = (flow.call(x + sign * times * step) for sign in (1, -1))
            return (
                (ahead.gradient - behind.gradient) @ step
                if ahead.loss + behind.loss < np.inf
                else 0
            )

        # Over ten steps to either side, a smooth loss would give twenty times the bend.
        return bend / 100 < (jump := change(10)) < 10 * bend and abs(change(30) - jump) < jump / 5

    with np.errstate(all="ignore"):
        return ~found.on_bound & list(map(is_kink, np.diag(curvature.scales * bend**0.5)))


def collapse(uncertainty: Uncertainty | None, layout: Layout) -> str:
    """What to say if a free variance has gone to zero, and else nothing."""
    if uncertainty is None or not isinstance(uncertainty.space, Fields):
        return ""
    # Errors take time to compile, so look first for a deviation that is within its own.
    is_clear = abs(uncertainty.x) > uncertainty.coordinate_errors()
    if (layout.deviations & is_clear).any(1).all():
        return ""
    found = []
    for name, errors in uncertainty.errors().items():
        if consequence := _CONSEQUENCES.get(name.removeprefix("faults.")):
            vanished = np.isnan(np.asarray(errors)).diagonal(0, -2, -1)
            rows = np.flatnonzero(vanished.reshape(-1, vanished.shape[-1]).any(0))
            names = ", ".join(name if errors.shape[-1] == 1 else f"{name}[{i}, {i}]" for i in rows)
            if names:
                found.append(f"{names} collapsed to zero: {consequence}, or fit more data.")
    return " ".join(found)
