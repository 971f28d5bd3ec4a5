"""Readable text for models and results."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from kfjax._arrays import is_concrete

_MOST_NUMBERS = 16


def table(rows: Sequence[Sequence[Any]], header: Sequence[str] | None = None) -> str:
    """Align rows in columns: text to the left, numbers to the right with four digits."""
    numeric = [not any(isinstance(cell, str) for cell in col) for col in zip(*rows, strict=True)]
    cells = [[_cell(value) for value in row] for row in ([header] if header else []) + list(rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = (
        "  ".join(
            cell.rjust(width) if right else cell.ljust(width)
            for cell, width, right in zip(row, widths, numeric, strict=True)
        )
        for row in cells
    )
    return "\n".join(line.rstrip() for line in lines)


def _cell(value: Any) -> str:
    if value is None or isinstance(value, str | int):
        return "" if value is None else str(value)
    number = float(value)
    return f"{number:.0f}" if 1e4 <= abs(number) < 1e7 else f"{number:.4g}"


def count(number: int, noun: str) -> str:
    """`1 state`, `2 states`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def describe(value: Any) -> str:
    """One line for a value: its numbers if they are few, and else its shape."""
    if isinstance(value, Printable):
        return value._title()
    if not isinstance(value, jax.Array | np.ndarray):
        return repr(value) if isinstance(value, str | int | float) else type(value).__name__
    if not is_concrete(value) or value.size > _MOST_NUMBERS or value.ndim > 2:
        return f"{value.dtype} array of shape {value.shape}"
    array = np.asarray(value)
    if array.ndim == 0:
        return f"{array:.8g}" if array.dtype.kind == "f" else str(array)
    rows = (" ".join(f"{number:.5g}" for number in row) for row in np.atleast_2d(array))
    return f"[{'; '.join(rows)}]"


class Printable(eqx.Module):
    """An immutable pytree that prints as a title and one line for each field."""

    def _title(self) -> str:
        return type(self).__name__

    def _rows(self) -> Iterator[tuple[str, Any]]:
        for field in dataclasses.fields(self):
            yield field.name, getattr(self, field.name)

    def __repr__(self) -> str:
        rows = [(f"  {name}", describe(value)) for name, value in self._rows() if value is not None]
        return f"{self._title()}\n{table(rows)}"
