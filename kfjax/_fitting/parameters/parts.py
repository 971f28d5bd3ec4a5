"""The unknowns of a sum of `kfjax.models`: their units, and where to start looking for them."""

from types import ModuleType

import numpy as np
from jax import lax
from jaxtyping import Float

from kfjax._backend import full_precision
from kfjax._core.arrays import numpy_for
from kfjax._fitting.optimiser.control_flow import Value
from kfjax._fitting.optimiser.search import Bounds, Layout
from kfjax._fitting.parameters.free import readable
from kfjax._fitting.parameters.guesses import drawn_in, free_numbers, guesses
from kfjax._fitting.parameters.spaces import LayoutBuilder
from kfjax._models.faults import Faults
from kfjax._models.model import Model
from kfjax._models.parts.series import at_lags
from kfjax._models.parts.structural import Part, Structural, placed
from kfjax._models.parts.unknowns import Unknown, Unknowns, Writer, unknowns_of

# Deviations at the start, over that of a step of y.
_WHITE = 0.5
_ACCUMULATING = 0.1  # of a noise that a diffuse state sums
_TRAILING = 0.01  # of the others, in a start at which one variance leads
# Steps times states cubed, up to which a search takes seconds, and so can have several starts.
_QUICK = 3e7


@full_precision
def part_space(
    model: Structural, y: Float[Value, "record time output"], faults: Faults | None = None
) -> tuple[Unknowns, list[Layout], Writer]:
    """The map from coordinates of order one to values, a layout for each start, and the model."""
    if not (unknowns := unknowns_of(model)):
        raise ValueError("The parts have no unknowns, as every variance is 0. Give fit a `free`.")
    xp = numpy_for(model, y)
    y = xp.asarray(y, float if xp is np else None)
    centre, spread = _moments(y, xp)
    step = xp.where((step := _moments(xp.diff(y, axis=1), xp)[1]) > 0, step, spread)
    step = xp.where(step > 0, step, 1)
    gains, scales, layout = _noise_gains(model, xp), [], LayoutBuilder()
    offset = step
    for part, _, _ in placed(model.parts):
        if part.drift:  # its part holds the level, so no mean is free beside it
            centre, offset = _moments(_differenced(part, y), xp)
            offset = xp.where(offset > 0, offset, step)
    for _, field, rows, _, size, *_ in unknowns:
        if field == "Q":
            scale = xp.sqrt(xp.mean(step**2) / xp.sum(gains[np.array(rows)]))
            first = _ACCUMULATING if model.diffuse[_owner(model, rows[0])] else _WHITE
        else:
            scale = (
                xp.ones(size or 1, y.dtype)
                if field in ("A", "G")
                else step
                if field == "R"
                else offset
            )
            first = _WHITE if field == "R" else 0.0
        scales.append(xp.reshape(scale, -1))
        index = layout.add(np.full(size or 1, first), np.ones(size or 1, bool))
        layout.means += [index] * field.endswith("offset")
        layout.deviations += [list(index[:, None])] * (field in ("Q", "R"))
    dtype = model.A.dtype
    space = Unknowns(xp.concatenate(scales).astype(dtype), centre[0].astype(dtype), unknowns)
    # Moving averages often end at the edge of the invertible ones.
    is_ma = np.array(
        [each.field == "G" and not each.lags for each, span in space.spans() for _ in span]
    )
    edge = np.where(is_ma, np.pi / 2, np.nan)
    bounds = Bounds(np.stack([-edge, edge]), np.full(len(edge), 2 * np.pi))
    usual = layout.layout(bounds if is_ma.any() else None)
    starts = _starts(model, space, usual.start, y if xp is np else lax.stop_gradient(y))
    if y.shape[0] * y.shape[1] * model._sizes()[0] ** 3 > _QUICK:
        starts = starts[:1]
    elif xp is np:
        starts = [np.array(each) for each in dict.fromkeys(map(tuple, starts))]
    return space, [usual._replace(start=start) for start in starts], Writer(model, unknowns, faults)


def _owner(model: Structural, noise: int) -> int:
    """The first state of the part that a noise belongs to."""
    return [states.start for _, states, first in placed(model.parts) if first <= noise][-1]


def _moments(y: Value, xp: ModuleType) -> tuple[Value, Value]:
    """The mean and the deviation of each output. Both are zero for one that is never measured."""
    y = y.reshape(-1, y.shape[-1])
    count = xp.maximum(xp.sum(~xp.isnan(y), axis=0), 1).astype(y.dtype)
    mean = xp.nansum(y, axis=0) / count
    return mean, xp.sqrt(xp.nansum((y - mean[None]) ** 2, axis=0) / count)


def _noise_gains(model: Model, xp: ModuleType) -> Value:
    """The variance that each noise, at unit variance, gives y over its first two steps."""
    A, C, G = (xp.asarray(M).reshape(-1, *M.shape[-2:]) for M in (model.A, model.C, model.G))
    gains = xp.mean((C @ G) ** 2, axis=(0, 1)) + xp.mean((C @ A @ G) ** 2, axis=(0, 1))
    return xp.where(gains > 0, gains, 1 / len(gains))


def _starts(model: Structural, space: Unknowns, start: np.ndarray, y: Value) -> list[Value]:
    """The usual start, and more for the other peaks of the likelihood."""
    xp, spans = numpy_for(y), {each.name: (each, span) for each, span in space.spans()}
    starts, identity = start[None], np.eye(len(start))
    # A pole that leaves a correlation of one half between a reading and the next.
    seen = ~xp.isnan(y).all(-1)
    is_inside = (xp.cumsum(seen, 1) > 0) & (xp.cumsum(seen[:, ::-1], 1)[:, ::-1] > 0)
    pole = 0.5 ** (xp.maximum(seen.sum(), 1) / xp.maximum(is_inside.sum(), 1))
    for part in (part for part, _, _ in placed(model.parts)):
        for label in ("seasonal_ar", "seasonal_ma"):
            if own := spans.get(f"{part.name}.{label}"):
                starts = starts + (_given(model, own[0]) @ identity[own[1]])[None]
        if both := [spans[k] for k in (f"{part.name}.ar", f"{part.name}.ma") if k in spans]:
            series = _differenced(part, y[..., 0]) if len(model.parts) == 1 else None
            if any(part.lags[:2]):  # small enough to be stationary and invertible
                size = sum(len(span) for _, span in both)
                rows = [np.full(size, share / size) for share in (0, 0.1, 0.5, -0.5)]
            else:
                rows = guesses(part.ar, part.ma, series, pole)
            given = xp.concatenate([_given(model, each) for each, _ in both])
            rows[0] = xp.where(given.any(), given, rows[0])
            moves = xp.stack(rows) @ identity[[i for _, span in both for i in span]]
            shape = max(len(starts), len(moves)), len(start)
            starts = xp.resize(starts, shape) + xp.resize(moves, shape)
    # Parts compete to explain the same movement, so each variance gets a start at which it leads.
    is_variance = identity[[span[0] for each, span in spans.values() if each.field == "Q"]]
    leaders = is_variance if len(is_variance) > 1 else ()
    led = [xp.where(is_variance.any(0), np.maximum(i, _TRAILING), starts[0]) for i in leaders]
    return [*starts, *led]


def _given(model: Model, unknown: Unknown) -> Value:
    """The free numbers of the AR or MA coefficients that the model holds."""
    _, field, rows, column, size, period, lags = unknown
    M = readable(getattr(model, field)).astype(float)
    sign, first = 1 if field == "A" else -1, M.reshape(-1, *M.shape[-2:])[0]
    a = sign * first[np.array(rows), column][period - 1 :: period][: max(lags, default=size)]
    if not lags:
        return free_numbers(a)
    chosen = np.array(lags) - 1
    return sign * drawn_in(at_lags(a[chosen], lags))[chosen]


def _differenced(part: Part, y: np.ndarray) -> np.ndarray:
    _, seasonal_differences, _, period = part.seasonal
    for lag in [1] * part.differences + [period] * seasonal_differences:
        y = y[:, lag:] - y[:, :-lag]
    return y
