"""The result of a fit."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from kfjax._core.arrays import is_concrete, numpy_for, to_device
from kfjax._core.display import Printable, Text, count, is_readable, with_batch
from kfjax._fitting.errors import Deferred, Uncertainty
from kfjax._fitting.optimiser.minimum import Exit
from kfjax._fitting.optimiser.search import MOST_FOR_HESSIAN
from kfjax._fitting.parameters.trees import name_of
from kfjax._fitting.summary import Summary, summarise
from kfjax._models.faults import Faults

_MOST_ROWS = 12

_REASONS = {
    Exit.CONVERGED: "",
    Exit.OUT_OF_STEPS: "It ran out of steps: raise max_steps, or fit again from this result.",
    Exit.AT_EDGE: "It stopped at the edge of the valid models; the loss may have no minimum "
    "inside.",
    Exit.STALLED: "No step lowers the loss: it may have no minimum, or be lost in round-off.",
    Exit.INVALID_START: "The loss or its gradient is not finite at the start. Start elsewhere.",
    Exit.RAN_AWAY: "The result is degenerate: the scale of the state has run away from the fixed "
    'P0, and the filter may blow up on new data. Give the model P0="stationary" or diffuse=True, '
    "or freeze C, or use kf.identify.",
    Exit.NO_DATA: "Too little data: y is all NaN, or the diffuse start uses up every reading.",
    Exit.NO_NOISE: "The model fits y to round-off, so the likelihood may have no maximum. Freeze "
    "the noise at a known value.",
}


def reason(status: int, dtype: np.dtype) -> str:
    """Why a fit with this status did not converge, and what to do."""
    hint = " float64 may help." if status == Exit.STALLED and dtype == np.float32 else ""
    return _REASONS[Exit(status)] + hint


def marked_names(marks: PyTree) -> list[str]:
    """The names of the parameters in which any number is marked."""
    leaves = jax.tree.leaves_with_path(marks)
    return [name_of(path) for path, mark in leaves if is_readable(mark) and mark.any()]


class Fit(Printable):
    """What `fit`, `fit_parameters`, `tune`, `tune_parameters` or `identify` found.

    - `model`: the tuned model, of the kind that went in, and `faults`: its faults, if it has any.
    - `params`: a dict of the free fields, or the tuned pytree.
    - `on_bound`: for each number in `params`, did it end on a bound? None if there are no bounds.
    - `loss`: the final loss, and `history`: the loss at the start and after each of the `steps`.
      Under a trace it repeats the final loss up to `max_steps`.
    - `converged`: is this a local minimum, to the tolerance? `status` says why not: 1 out of steps,
      2 at the edge of the valid models, 3 stalled, 4 invalid at the start, 5 run away from P0,
      6 too little data, 7 no noise in the data.
    - `message`: the same in words, or that a variance has collapsed or the fit lies on a kink.
      Empty under a trace.
    - `log_likelihood`: `-loss`, summed over the records. None from `tune`.
    - `parameter_count`, `observation_count`: how many numbers were free, and measured.
    - `identification`: from `identify`, the orders that it weighed.
    """

    model: Any
    params: PyTree
    loss: Float[Array, ""]
    history: Float[Array, " step"]
    converged: bool
    log_likelihood: Float[Array, ""] | None
    faults: Faults | None
    message: str = eqx.field(static=True)
    status: int | Int[Array, ""] | None = None
    steps: int | Int[Array, ""] | None = None
    parameter_count: int | Int[Array, ""] | None = None
    observation_count: int | Int[Array, ""] | None = None
    identification: Any = None
    _uncertainty: Uncertainty | None = None
    _deferred: Deferred | None = eqx.field(static=True, default=None)
    on_bound: PyTree | None = None

    def standard_errors(self) -> PyTree:
        """The standard error of each number in `params`, from the likelihood's Hessian.

        It is zero for a frozen entry, infinite for one that the data do not determine, and NaN
        for a variance that has gone to zero or a number on its bound. It means little unless the
        fit converged.
        """
        if (uncertainty := self._known_uncertainty()) is not None:
            return uncertainty.errors()
        if self.identification is not None:
            raise ValueError(
                "An identified model has no standard errors, as its states have no fixed meaning. "
                "Judge it by fit.identification.error."
            )
        if self.log_likelihood is None:
            raise ValueError("Standard errors need a likelihood: use fit or fit_parameters.")
        raise ValueError(
            self.message
            or f"A fit under jit or vmap has standard errors for {MOST_FOR_HESSIAN} parameters at "
            "most. Fit again from this result, outside both."
        )

    def summary(
        self, physical: Callable[[PyTree], PyTree] | None = None, *, level: float = 0.95
    ) -> Summary:
        """A table of the estimates with their standard errors and intervals, and AIC and BIC.

        - `physical`: a JAX function from `params` to the quantities to report in their place, such
          as `lambda p: {"time constant, s": jnp.exp(-p["log_rate"])}`.
        - `level`: the intervals' confidence.

        The result is a string, whose `to_frame()` gives the numbers.
        """
        return summarise(self, physical, level)

    @property
    def aic(self) -> Float[Array, ""] | None:
        """Akaike's information criterion, `2 k - 2 log L`, for k parameters. Less is better."""
        return self._penalised(lambda log, k, n: 2 * k)

    @property
    def bic(self) -> Float[Array, ""] | None:
        """Schwarz's criterion, `k log n - 2 log L`, for n measured numbers. Less is better."""
        return self._penalised(lambda log, k, n: k * log(n + (n == 0)))

    def _penalised(self, penalty: Callable[..., Array]) -> Array | None:
        if self.log_likelihood is None or self.observation_count is None:
            return None
        parts = self.log_likelihood, self.parameter_count, self.observation_count
        likelihood, *counts = jax.device_get(parts) if is_concrete(parts) else parts
        with jax.numpy_dtype_promotion("standard"):
            value = penalty(numpy_for(likelihood, *counts).log, *counts) - 2 * likelihood
        return to_device(value, self.log_likelihood.dtype)

    def _known_uncertainty(self) -> Uncertainty | None:
        return self._uncertainty if self._deferred is None else self._deferred.uncertainty

    def _title(self) -> str:
        if not isinstance(self.converged, bool) and not is_readable(self.converged):
            return "Fit"
        if batch := np.shape(self.converged):
            return with_batch(f"Fit: {np.sum(np.asarray(self.converged)):,} converged", batch)
        steps = count(len(self.history) - 1 if self.steps is None else int(self.steps), "step")
        if self.converged:
            return f"Fit: converged in {steps}" + (self.message and f". {self.message}")
        why = self.message or reason(int(self.status or 0), self.loss.dtype)
        return f"Fit: NOT converged after {steps}. {why}"

    def _rows(self) -> Iterator[tuple[str, object]]:
        name = "loss" if self.log_likelihood is None else "log_likelihood"
        yield name, getattr(self, name)
        leaves = jax.tree.leaves_with_path(eqx.filter(self.params, eqx.is_inexact_array))
        if len(leaves) > _MOST_ROWS:
            yield "params", self.params
        else:
            for path, leaf in leaves:
                yield name_of(path), leaf
        if names := marked_names(self.on_bound):
            yield "on a bound", Text(", ".join(names))
        yield "model", self.model
        if self.identification is not None:
            yield from self.identification._rows()
