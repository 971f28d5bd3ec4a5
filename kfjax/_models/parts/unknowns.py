"""Which entries of a sum of parts are unknown, and how free numbers map to valid ones."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._models.faults import Faults
from kfjax._models.model import Model
from kfjax._models.parts.series import at_lags, lag_product
from kfjax._models.parts.structural import Structural, placed


class Unknown(NamedTuple):
    """A named value, and the entries of the model that it sets."""

    name: str
    field: str  # Q or R for a variance, A for AR and G for MA coefficients, or an offset
    rows: tuple[int, ...]
    column: int = 0
    size: int | None = None  # None for a scalar
    period: int = 1  # the steps between the lags of AR or MA coefficients
    lags: tuple[int, ...] = ()  # if only some are free. They are then their own free numbers.


class Unknowns(eqx.Module):
    """From the free numbers to the values, by name. A variance is `(scale θ)²`, and can be zero."""

    scale: Float[Array, " number"]
    centre: Float[Array, ""]
    unknowns: tuple[Unknown, ...] = eqx.field(static=True)

    def spans(self) -> list[tuple[Unknown, range]]:
        """Each unknown, with the places of its numbers."""
        ends = np.cumsum([0, *(unknown.size or 1 for unknown in self.unknowns)]).tolist()
        return list(zip(self.unknowns, map(range, ends, ends[1:]), strict=True))

    @property
    def names(self) -> tuple[str, ...]:
        """The values' names, in the order of the parts."""
        return tuple(each.name for each in self.unknowns)

    @property
    def deviations(self) -> list[str]:
        """The names of the variances."""
        return [each.name for each in self.unknowns if each.field in ("Q", "R")]

    def __call__(self, theta: Float[Array, " number"]) -> dict[str, Array]:
        scaled, values = theta * self.scale.astype(theta.dtype), {}
        for (name, field, _, _, size, _, lags), span in self.spans():
            own = scaled[span[0]] if size is None else scaled[span.start : span.stop]
            if field.endswith("offset"):
                values[name] = own + self.centre.astype(theta.dtype)
            elif field in ("Q", "R"):
                values[name] = own**2
            elif lags:  # a start that is not stationary is NaN, from which a search backs away
                values[name] = own
            else:
                values[name] = coefficients(own) if field == "A" else -coefficients(own)
        return values


class Writer(eqx.Module):
    """From the values to the model, unchecked, and its fixed faults."""

    model: Model
    unknowns: tuple[Unknown, ...] = eqx.field(static=True)
    faults: Faults | None

    def __call__(self, values: dict[str, Array]) -> tuple[Model, Faults | None]:
        fields: dict[str, Array] = {}
        polynomials: dict[tuple[str, int], Array] = {}
        for name, field, rows, column, _, period, lags in self.unknowns:
            array, value = (
                fields.get(field, getattr(self.model, field)),
                at_lags(values[name], lags),
            )
            if (key := (field, column)) in polynomials or period > 1:
                sign, first = -1 if field == "A" else 1, polynomials.get(key, value[:0])
                value = sign * lag_product(sign * first, sign * value, period)
            if field in ("A", "G"):
                polynomials[key] = value
            index: tuple = (np.array(rows),)
            index += {"Q": index, "R": index, "x_offset": (), "y_offset": ()}.get(field, (column,))
            fields[field] = jnp.asarray(array).at[..., *index].set(value.astype(array.dtype))
        return self.model._with(**fields), self.faults


def coefficients(free: Float[Array, " order"]) -> Float[Array, " order"]:
    """a, with `1 - a[0] z⁻¹ - ...` stable: Levinson's recursion on partial autocorrelations.

    They are the sines of the free numbers, so a root on the unit circle, where the peak of an
    MA likelihood often lies, is an ordinary optimum at a finite distance. Reference: Monahan,
    "A Note on Enforcing Stationarity in Autoregressive-moving Average Models", Biometrika, 1984.
    """
    partial = jnp.sin(free)
    a = partial[:1]
    for k in range(1, len(free)):
        a = jnp.append(a - partial[k] * a[::-1], partial[k])
    return a


def unknowns_of(model: Structural) -> tuple[Unknown, ...]:
    """In the order of the parts, and then the white noise."""
    unknowns, parts, m = [], list(placed(model.parts)), model._sizes()[1]
    has_level = any(0 in part.frequencies for part, _, _ in parts) or model.y_offset is None
    for part, states, noise in parts:
        name, first, (P, D, Q, period) = part.name, states.start, part.seasonal
        for label, field, top, column, order, seasons, (lags, seasonal_lags) in (
            ("ar", "A", first, first, part.ar, P, part.lags[::2]),
            ("ma", "G", first + 1, noise, part.ma, Q, part.lags[1::2]),
        ):
            rows = tuple(range(top, top + order + seasons * period))
            if order:
                size = len(lags) or order
                unknowns.append(
                    Unknown(f"{name}.{label}", field, rows[:order], column, size, 1, lags)
                )
            if seasons:  # its rows are those of the product of the two polynomials
                label, size = f"{name}.seasonal_{label}", len(seasonal_lags) or seasons
                unknowns.append(Unknown(label, field, rows, column, size, period, seasonal_lags))
        for label, noises in part.variances:
            unknowns.append(Unknown(f"{name}.{label}", "Q", tuple(noise + i for i in noises)))
        if part.drift and model.x_offset is not None:
            row = states.stop - part.differences - D * period
            unknowns.append(Unknown(f"{name}.drift", "x_offset", (row,)))
        if part.mean and not has_level:
            unknowns.append(Unknown(f"{name}.mean", "y_offset", (0,)))
            has_level = True
    if any(part.noisy for part, _, _ in parts):
        unknowns.append(Unknown("noise", "R", tuple(range(m)), size=m if m > 1 else None))
    return tuple(unknowns)
