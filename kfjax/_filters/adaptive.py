"""Adaptive noise, as users ask for it and get it."""

from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from kfjax._core.arrays import Numbers, as_array, is_concrete, shape_error
from kfjax._core.display import Printable
from kfjax._engine.step import Step
from kfjax._filters.learning import Learned, Learning


class Adaptive(Printable):
    """Learn the size of the noises while filtering. Pass it as `adapt=`.

    - `free`: `"Q"` for one factor on the model's Q, `"R"` for one on each sensor's variance, or
      both. Correlations stay as they are, and so does a variance of zero.
    - `forgetting`: λ in (0, 1]. The factors rest on about the last `1 / (1 - λ)` readings.

    The method is recursive maximum likelihood, and starts from the model's own Q and R.
    """

    forgetting: Float[Array, ""]
    free: tuple[str, ...] = eqx.field(static=True, default=("Q", "R"))

    def __init__(self, free: str | Sequence[str] = ("Q", "R"), forgetting: Numbers = 0.99) -> None:
        names = tuple(free) if isinstance(free, list | tuple | set) else (free,)
        if not names or not all(isinstance(name, str) and name in ("Q", "R") for name in names):
            raise ValueError(f'free must be "Q", "R" or ("Q", "R"), not {free!r}.')
        rate = as_array("forgetting", forgetting)
        if rate.ndim:
            raise shape_error("forgetting", rate.shape, "a scalar")
        if is_concrete(rate) and not 0 < float(rate) <= 1:
            raise ValueError(f"forgetting must be above 0 and at most 1, not {forgetting}.")
        self.free, self.forgetting = tuple(sorted(set(names))), rate

    def _around(self, inner: Step, model: Any, earlier: tuple | None) -> Learning:
        """The step for a checked model, which goes on from what an `earlier` piece has learned."""
        n, m, dtype = len(model.x0), model.R.shape[-1], model.x0.dtype
        learned = Learned.nothing(n, m, dtype) if earlier is None else _fitting(earlier, model)
        rows = None
        if getattr(model, "_gain", None) is not None:
            rows = model._input_width(), model._input_width() + model.Q.shape[-1] ** 2
        is_free = jnp.array(["Q" in self.free] + m * ["R" in self.free], dtype)
        return Learning(inner, learned, is_free, self.forgetting, rows)

    def _rows(self) -> Iterator[tuple[str, object]]:
        yield "free", ", ".join(self.free)
        yield "forgetting", self.forgetting


class Adapted(Printable):
    """The `Q` and `R` that an adaptive filter used at each step.

    `scale` holds the factor on the model's Q, and then that on each sensor's variance.
    """

    Q: Float[Array, "time noise noise"]
    R: Float[Array, "time output output"]
    scale: Float[Array, "time 1+output"]


def adapted(model: Any, logs: Float[Array, "time 1+output"]) -> Adapted:
    """The model's noises, with the factors that have these logarithms."""
    scale, r = jnp.exp(logs), jnp.exp(logs[:, None, 1:] / 2)
    return Adapted(model.Q * scale[:, :1, None], model.R * r * r.mT, scale)


def with_learned(model: Any, kept: tuple) -> Any:
    """The model with the factors that a stream has `kept` on its noises."""
    logs = _fitting(kept, model).logs
    q, r = jnp.exp(logs[0] / 2), jnp.exp(logs[1:] / 2)
    cross = {} if model.N is None else {"N": model.N * q * r}
    return model._with(Q=model.Q * q * q, R=model.R * r * r[:, None], **cross)


def _fitting(kept: tuple, model: Any) -> Learned:
    """What a stream has `kept`, if that is for the model's sensors."""
    learned, m = Learned(*kept), model.R.shape[-1]
    if len(learned.logs) != 1 + m:
        raise ValueError(
            f"start has learned the noises of {len(learned.logs) - 1} sensors, and the model "
            f"has {m}. To learn anew, pass kf.Gaussian(belief.mean, belief.cov) as start."
        )
    return learned
