"""The gate, as users ask for it."""

from collections.abc import Iterator, Sequence
from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from kfjax._core.arrays import Numbers, as_array, is_concrete, shape_error, to_device
from kfjax._core.display import Printable, count


class Gate(Printable):
    """A guard against outliers, to pass as `robust=`.

    A reading is refused, as if it were missing, when it lies further from the prediction and the
    other channels than a share `false_alarm` of good readings do. The other channels are kept.

    - `groups`: lists of channels that are refused together, such as `[[0, 1]]` for a GPS fix.
    - `recover`: a channel that is refused often, such as three times in a row, suggests that the
      filter is wrong. Its gate then lets such readings through until they fit again, unless another
      sensor contradicts them. With False the gate only ever refuses.
    """

    false_alarm: Float[Array, ""]
    groups: tuple[tuple[int, ...], ...] = eqx.field(static=True, default=())
    recover: bool = eqx.field(static=True, default=True)

    def __init__(
        self,
        false_alarm: Numbers = 1e-3,
        *,
        groups: Sequence[Sequence[int]] | None = None,
        recover: bool = True,
    ) -> None:
        rate = as_array("false_alarm", false_alarm)
        if rate.ndim:
            raise shape_error("false_alarm", rate.shape, "a scalar")
        if is_concrete(rate) and not 0 < float(rate) < 1:
            raise ValueError(f"false_alarm must lie between 0 and 1, not {false_alarm}.")
        if not isinstance(recover, bool | np.bool_):
            raise ValueError(f"recover must be True or False, not {recover!r}.")
        self.false_alarm, self.groups, self.recover = rate, _groups(groups), bool(recover)

    def _fitted_to(self, outputs: int, dtype: np.dtype) -> Self:
        """The gate in this dtype, if its groups fit so many outputs."""
        channels = [i for group in self.groups for i in group]
        if not all(-outputs <= i < outputs for i in channels):
            raise ValueError(
                f"groups={self.groups} is out of range: the model has {count(outputs, 'output')}."
            )
        if len({i % outputs for i in channels}) < len(channels):
            raise ValueError(f"groups={self.groups} names a channel twice.")
        given = self.false_alarm
        rate = np.asarray(given, dtype) if is_concrete(given) else to_device(given, dtype)
        return self._with(false_alarm=rate)

    def _rows(self) -> Iterator[tuple[str, object]]:
        yield "false_alarm", self.false_alarm
        yield "groups", self.groups or None
        yield "recover", None if self.recover else False


def checked_gate(robust: Gate | None, outputs: int, dtype: np.dtype) -> Gate | None:
    """The argument `robust`, for a model with so many outputs."""
    if robust is not None and not isinstance(robust, Gate):
        raise ValueError(f"robust must be a gate, as in robust=kf.Gate(), or None, not {robust!r}.")
    return None if robust is None else robust._fitted_to(outputs, dtype)


def _groups(groups: Sequence[Sequence[int]] | None) -> tuple[tuple[int, ...], ...]:
    try:
        arrays = [np.asarray(group) for group in (() if groups is None else groups)]
    except (TypeError, ValueError):
        arrays = [np.asarray(None)]
    if not all(group.ndim == 1 and group.dtype.kind in "iu" for group in arrays):
        raise ValueError(f"groups must hold lists of channels, as [[0, 1]] does, not {groups!r}.")
    return tuple(tuple(group.tolist()) for group in arrays)
