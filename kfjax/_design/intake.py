"""Reading every spelling of a rational matrix, without importing python-control or scipy.signal."""

from typing import Any

import numpy as np

from kfjax._arrays import float_dtype, shape_error
from kfjax._design.ratios import Ratios, is_sequence, numbers, read_ratios
from kfjax._design.realisation import System, above, beside, diagonal, static
from kfjax._design.spectrum import Spectrum, independent

# A matrix is kept in the form it came in, since every conversion costs digits.
Form = Ratios | System | Spectrum


def system_of(form: Form) -> System:
    """Any form, in state space."""
    if isinstance(form, Ratios):
        return form.realise()
    return form.system() if isinstance(form, Spectrum) else form


def read(name: str, value: Any) -> Form:
    """A rational matrix of any shape. A flat list of numbers is a polynomial."""
    if isinstance(value, Form):
        return value
    if hasattr(value, "_form"):
        return value._form
    if _is_system(value):
        return _from_system(name, value)
    if _holds_system(value):
        rows = [row if is_sequence(row) else [row] for row in value]
        blocks = [[system_of(read(name, entry)) for entry in row] for row in rows]
        heights = [{G.shape[0] for G in row} for row in blocks]
        widths = {sum(G.shape[1] for G in row) for row in blocks}
        if any(len(sizes) != 1 for sizes in (*heights, widths)):
            raise ValueError(f"The blocks of {name} do not fit together into a rectangle.")
        return above(*(beside(*row) for row in blocks))
    return read_ratios(value, 1, name)


def read_sized(
    name: str, value: Any, rows: int | None, columns: int | None, *, flat: str = "diagonal"
) -> Form:
    """A matrix of a known shape, where a 1×1 one stands for that multiple of the identity.

    `flat` says whether a flat list is the "diagonal", a "row" or a "column". A size of None is
    free, and is the other size if the matrix is a multiple of the identity.
    """
    is_flat = is_sequence(value) and len(value) > 1 and not any(map(is_sequence, value))
    if is_flat and flat == "diagonal":
        form = _diagonal([read(name, entry) for entry in value])
    elif is_flat:
        form = read(name, [list(value)] if flat == "row" else [[entry] for entry in value])
    else:
        form = read(name, value)
    shape = shape_of(form)
    if shape == (1, 1):
        wanted = (rows or columns or 1, columns or rows or 1)
        if wanted[0] == wanted[1]:
            return _diagonal([form] * wanted[0])
        if is_zero(system_of(form)):
            return static(np.zeros(wanted))
    if shape != (rows or shape[0], columns or shape[1]):
        expected = f"({rows or 'sensors'}, {columns or 'inputs'})"
        raise shape_error(name, (len(value),) if is_flat else shape, expected)
    return form


def shape_of(form: Form) -> tuple[int, int]:
    """The numbers of rows and columns."""
    if isinstance(form, Ratios):
        return len(form.num), len(form.num[0])
    return (form.H.shape[0], form.H.shape[0]) if isinstance(form, Spectrum) else form.shape


def is_zero(G: System) -> bool:
    """Is this plainly the zero matrix?"""
    return not (G.order or G.D.any())


def result_dtype(*values: Any) -> np.dtype:
    """The dtype of a design from these arguments. Polynomial coefficients count as float64."""
    return float_dtype(*(getattr(v, "D", np.zeros(1)) if _is_system(v) else v for v in values))


def _diagonal(forms: list[Form]) -> Form:
    if len(forms) == 1:
        return forms[0]
    spectra = [form for form in forms if isinstance(form, Spectrum)]
    if len(spectra) == len(forms):
        return independent(*spectra)
    return diagonal([system_of(form) for form in forms])


def _is_system(value: Any) -> bool:
    return hasattr(value, "_form") or (hasattr(value, "dt") and not hasattr(value, "to_numpy"))


def _holds_system(value: Any) -> bool:
    if isinstance(value, list | tuple) or (is_sequence(value) and _is_objects(value)):
        return any(map(_holds_system, value))
    return _is_system(value)


def _is_objects(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _from_system(name: str, sys: Any) -> Form:
    if sys.dt:
        raise ValueError(f"{name} is a discrete-time system, but design from spectra is in s.")
    if all(hasattr(sys, letter) for letter in "ABCD"):
        A, B, C, D = (numbers(name, getattr(sys, letter)) for letter in "ABCD")
        if A.ndim != 2:
            raise shape_error(f"A of {name}", A.shape, "a single system")
        return System(A, B.reshape(len(A), D.shape[1]), C.reshape(len(D), len(A)), D[None])
    if hasattr(sys, "gain"):
        return read_ratios(sys.gain * np.poly(sys.zeros), np.poly(sys.poles), name)
    if not hasattr(sys, "num"):
        raise ValueError(f"{name} must be a rational matrix, not a {type(sys).__name__}.")
    if isinstance(sys.num, np.ndarray) and sys.num.dtype != object:  # scipy: a row for each output
        return read_ratios([[row] for row in np.atleast_2d(sys.num)], sys.den, name)
    return read_ratios(sys.num, sys.den, name)
