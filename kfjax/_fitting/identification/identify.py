"""From a log to a model."""

import warnings
from collections.abc import Iterator

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from kfjax._core.arrays import Numbers, is_concrete, to_device
from kfjax._core.display import Printable, Text, is_readable
from kfjax._core.placement import beside, copied
from kfjax._filters.kalman import log_likelihood
from kfjax._fitting.fitted import Fit
from kfjax._fitting.identification.logs import Logs, excitation, read_logs, rested
from kfjax._fitting.identification.predictor import as_model
from kfjax._fitting.identification.selection import Choice, choose
from kfjax._fitting.identification.subspace import Layout
from kfjax._fitting.optimiser.minimum import Exit
from kfjax._models.intake import checks
from kfjax._models.model import Model

# The least noise, as a share of a channel's variance, that normal equations resolve in float64.
_LEAST_NOISE = 1e-10
# And in units of round-off of the largest reading, so that a filter in that dtype can resolve it.
_LEAST_ROUND_OFF = 30

# An input whose lags are dependent to within this share of its variance does not excite a plant.
_LEAST_EXCITATION = 1e-3

_UNEXCITED = (
    "The input does not excite the plant: it holds too few frequencies to fix a model of order {}, "
    "whose response at any other, and so its steady gain, is a guess. Log a richer input, such as "
    "steps or noise."
)
_UNFINISHED = (
    "The refinement used up its steps with the likelihood still rising. "
    "The model is usable: judge it by its held-out error."
)


class Identification(Printable):
    """How `identify` chose. A score is the held-out log-likelihood of one measurement.

    - `order`: the number of states.
    - `orders`, `scores`: the orders that were weighed, and the score of each before refinement.
    - `criterion`: `"cross-validation"`, or `"BIC"` if one stretch of the log is unlike all the
      rest, as in a single step response. The held-out figures are then pessimistic.
    - `refined`: did the likelihood refinement score higher, and so was it kept?
    - `score`: that of the model returned.
    - `error`: the held-out RMS error of its one-step prediction, for each output, in y's units.
    """

    order: int
    orders: Int[Array, " order"]
    scores: Float[Array, " order"]
    criterion: str = eqx.field(static=True)
    refined: bool
    score: Float[Array, ""]
    error: Float[Array, " output"]

    def _rows(self) -> Iterator[tuple[str, object]]:
        yield "order", self.order
        if is_readable(self.orders):
            yield "orders weighed", Text(" ".join(map(str, self.orders.tolist())))
        yield "chosen by", Text(self.criterion)
        yield "refined", self.refined
        yield "held-out score", self.score
        yield "held-out RMS error", self.error


@beside("y")
def identify(
    y: Numbers, u: Numbers = None, *, order: int | None = None, feedthrough: bool | str = True
) -> Fit:
    """Find a linear model of a plant from its log alone.

        x[k+1] = A x + B u + x_offset + w,    y = C x + D u + y_offset + v

    A subspace method gives a model of each order. The lowest order that predicts held-out data as
    well as any is refined by maximum likelihood, and the refinement is kept if it predicts better.
    `fit.model` takes y and u as they were logged, from any starting state. `fit.identification`
    holds the orders that were weighed and the held-out scores. It needs concrete values, and
    warns if the input is too poor, as one sine is, to excite the plant. A closed loop with too
    little excitation is refused, or warned of if it could be an open loop with a positive D.

    - `y`, `u`: one record, a list of records of any lengths, or arrays `(records, T, ·)`, sampled
      evenly. NaN in y means not measured.
    - `order`: the number of states, if it is known.
    - `feedthrough`: True fits D unless the log speaks against it, as under feedback, where `u[k]`
      is a response to `y[k]`. False holds D at zero, and `"always"` fits it regardless.

    Reference: S. J. Qin, "An overview of subspace identification",
    https://doi.org/10.1016/j.compchemeng.2006.05.045.
    """
    if not is_concrete(y, u):
        raise ValueError(
            "identify chooses the model's size from the data, so it cannot run under jit, vmap or "
            "grad. Loop over the plants, or pass a list of records of one plant."
        )
    order = None if order is None else checks.whole_number("order", order)
    if feedthrough not in (True, False, "always"):
        raise ValueError(f'feedthrough must be True, False or "always", not {feedthrough!r}.')
    logs = read_logs(y, u)
    choice = choose(
        logs.segments(), _layout(logs, bool(feedthrough)), order, feedthrough != "always"
    )
    predictor, history, converged = choice.fit
    model = as_model(predictor, choice.segments, logs)
    loss = -_log_likelihood(model, logs)
    # The refinement's losses are of standardised data, which moves them all by one constant.
    history = [loss + each - history[-1] for each in history] or [loss]
    m, measured = logs.outputs, np.isfinite(np.concatenate(logs.records))
    message = "" if converged else _UNFINISHED
    # From an input to an output a model of order n has up to 2 n + 1 numbers, and a sine fixes two.
    n, inputs = len(predictor.A), len(logs.mean) - m
    seen = rested(choice.segments, (2 * n + 1) * predictor.from_rest)
    if inputs and excitation(seen, m, n + -(-n // inputs) + 1) < _LEAST_EXCITATION:
        warnings.warn(message := _UNEXCITED.format(n), RuntimeWarning, stacklevel=3)
    params = {name: getattr(model, name) for name in ("ACQRN" if u is None else "ABCDQRN")}
    return Fit(
        model=model,
        params=copied(params, loss),
        loss=to_device(loss, logs.dtype),
        history=to_device(history, logs.dtype),
        converged=converged,
        log_likelihood=to_device(-loss, logs.dtype),
        faults=None,
        message=message,
        status=int(Exit.CONVERGED if converged else Exit.OUT_OF_STEPS),
        steps=len(history) - 1,
        parameter_count=predictor.size() + m * (m + 1) // 2,
        observation_count=int(measured[:, :m].sum()),
        identification=_report(choice, logs),
    )


def _layout(logs: Logs, feedthrough: bool) -> Layout:
    m, channels = logs.outputs, len(logs.mean) + 1
    round_off = np.finfo(logs.dtype).eps * (1 + np.abs(logs.mean / logs.scale)[:m].min())
    floor = max(_LEAST_NOISE, (_LEAST_ROUND_OFF * round_off) ** 2)
    return Layout(m, channels, channels - m if feedthrough else 1, floor)


def _log_likelihood(model: Model, logs: Logs) -> float:
    """Exact, of the records as they were given."""
    pairs = (np.hsplit(record.astype(logs.dtype), [logs.outputs]) for record in logs.records)
    return sum(float(log_likelihood(model, y, u if u.size else None)) for y, u in pairs)


def _report(choice: Choice, logs: Logs) -> Identification:
    scale = logs.scale[: logs.outputs]
    units = np.log(scale).mean()
    return Identification(
        order=len(choice.fit.predictor.A),
        orders=to_device(list(choice.losses), np.dtype(np.int32)),
        scores=to_device([-loss - units for loss in choice.losses.values()], logs.dtype),
        criterion=choice.criterion,
        refined=choice.refined,
        score=to_device(-choice.loss - units, logs.dtype),
        error=to_device(choice.error * scale, logs.dtype),
    )
