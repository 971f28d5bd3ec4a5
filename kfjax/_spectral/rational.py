"""Rational matrices, as users write and combine them."""

from typing import Any

import numpy as np
from jaxtyping import Complex

from kfjax._backend import full_precision
from kfjax._core.arrays import Numbers, is_concrete, shape_error
from kfjax._core.display import Printable, table
from kfjax._models.intake import checks
from kfjax._models.statespace import StateSpace
from kfjax._spectral.algebra import realisation
from kfjax._spectral.algebra.polynomials import dependencies
from kfjax._spectral.algebra.ratios import (
    Ratios,
    Table,
    covariance,
    ratio_text,
    ratios_of,
    read_ratios,
)
from kfjax._spectral.algebra.realisation import Response, System, beside, identity, static
from kfjax._spectral.algebra.reduction import minimal
from kfjax._spectral.descriptions import Form, read, read_sized, system_of
from kfjax._spectral.spectrum import Spectrum, independent

# A number, a constant matrix, a Rational, a StateSpace, a continuous system of python-control or
# scipy.signal, or rows of these.
RationalLike = Any

_WIDTH = 100
_MOST_PRINTED_STATES = 40


class Rational(Printable):
    """A matrix of ratios of polynomials in s, with coefficients in descending powers.

    As in `control.tf`, `num[i][j]` and `den[i][j]` list the coefficients of entry (i, j), and a
    flat list is a single polynomial. A number may stand for a list, and one denominator may serve
    all entries. `Rational(sys)` converts a `StateSpace`, a system of python-control or
    scipy.signal, or rows of such.

        Rational([1], [1, 2])                        1 / (s + 2)
        Rational([[[1, 1], 0], [2, [1, 0, 4]]])      [s + 1, 0; 2, s² + 4]

    `r(s)` evaluates it at a complex number or an array, in float64. `+`, `-`, `*`, `/`, `@`, `**`
    and `r[rows, columns]` work in state space. `*` is the matrix product, and a 1×1 operand
    stands for that multiple of the identity.
    """

    _form: Form

    __array_ufunc__ = None  # makes NumPy leave `array @ rational` to this class

    def __init__(self, num: RationalLike, den: Numbers = 1) -> None:
        form = read("num", num)
        if isinstance(den, int | float) and den == 1:
            self._form = form
        elif isinstance(form, Ratios) and all(np.array_equal(p, [1]) for r in form.den for p in r):
            self._form = read_ratios(form.num, den)
        else:
            raise ValueError("num is already a system, so it takes no den. Divide it with /.")

    @classmethod
    def from_shaping_filter(cls, shaping: RationalLike, intensity: Numbers = 1) -> "Rational":
        """The density `H(s) Q H(-s)'` of white noise of density Q, filtered by H.

        `intensity` is Q: a number, a diagonal or a matrix. The filter is kept as it is, which is
        more accurate than multiplying the density out.
        """
        H = system_of(read("shaping", shaping))
        density = Spectrum(H, covariance("intensity", intensity, H.shape[1]))
        return cls(density if (H.modes().real < 0).all() else density.system())

    @full_precision
    def __call__(self, s: Numbers) -> Response:
        """The matrix at s, with shape `s.shape + self.shape`."""
        s = checks.points(s)
        try:
            return self._form(s.astype(complex) if is_concrete(s) else s)
        except np.linalg.LinAlgError:  # s is a mode of the realisation, though maybe a hidden one
            return self._ratios()(s)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return self._form.shape

    @property
    def num(self) -> Table:
        """The coefficients of each entry's numerator."""
        return [[p.copy() for p in row] for row in self._ratios().num]

    @property
    def den(self) -> Table:
        """The coefficients of each entry's denominator."""
        return [[p.copy() for p in row] for row in self._ratios().den]

    def poles(self) -> Complex[np.ndarray, " order"]:
        """The finite poles."""
        return np.sort(minimal(self._system()).modes())

    def adjoint(self) -> "Rational":
        """`G*(s) = G(-s)'`, which is the conjugate transpose on the imaginary axis."""
        return Rational(self._system().adjoint())

    def to_state_space(self) -> StateSpace:
        """A minimal realisation. The matrix must be proper."""
        G = minimal(self._system())
        if len(G.D) > 1:
            raise ValueError("The matrix grows with s, so it has no state-space form.")
        return StateSpace(G.A, G.B, G.C, G.D[0])

    def __getitem__(self, index: tuple[Any, Any]) -> "Rational":
        if not isinstance(index, tuple) or len(index) != 2:
            raise TypeError("Index a Rational by rows and columns, as in r[0, 1] or r[:2, 2:].")
        rows, columns = (np.arange(n)[i].ravel() for n, i in zip(self.shape, index, strict=True))
        if not (len(rows) and len(columns)):
            raise IndexError(f"The index selects nothing from a matrix of shape {self.shape}.")
        if isinstance(self._form, Spectrum) and np.array_equal(rows, columns):
            return Rational(self._form.of(rows))
        if isinstance(self._form, Ratios):
            tables = self._form.num, self._form.den
            return Rational(Ratios(*([[t[i][j] for j in columns] for i in rows] for t in tables)))
        return Rational(self._system()[rows, columns])

    def __neg__(self) -> "Rational":
        return Rational(-self._system())

    def __add__(self, other: RationalLike) -> "Rational":
        other = Rational(other)
        shape = other.shape if self.shape == (1, 1) else self.shape
        forms = [read_sized("A term", term, *shape) for term in (self, other)]
        first, second = map(_as_spectrum, forms)
        if first is None or second is None or not (first.H.order or second.H.order):
            return Rational(system_of(forms[0]) + system_of(forms[1]))
        return Rational(independent(first, second).through(beside(*[identity(shape[0])] * 2)))

    def __sub__(self, other: RationalLike) -> "Rational":
        return self + -Rational(other)

    def __rsub__(self, other: RationalLike) -> "Rational":
        return -self + other

    def __mul__(self, other: RationalLike) -> "Rational":
        other = Rational(other)
        for density, factor in ((self._form, other), (other._form, self)):
            if isinstance(density, Spectrum) and factor.shape == (1, 1):
                gain = _as_spectrum(factor._form)
                if gain is not None and not isinstance(factor._form, Spectrum):
                    return Rational(Spectrum(density.H, density.J * gain.J[0, 0]))
        size = other.shape[0] if self.shape == (1, 1) else self.shape[1]
        left = self._form if self.shape != (1, 1) else read_sized("A factor", self, size, size)
        right = other._form if other.shape != (1, 1) else read_sized("A factor", other, size, size)
        return Rational(left) @ Rational(right)

    def __rmul__(self, other: RationalLike) -> "Rational":
        return Rational(other) * self

    def __matmul__(self, other: RationalLike) -> "Rational":
        other = Rational(other)
        if other.shape[0] != self.shape[1]:
            raise shape_error("The right factor", other.shape, f"({self.shape[1]}, columns)")
        return Rational(self._system() @ other._system())

    def __rmatmul__(self, other: RationalLike) -> "Rational":
        return Rational(other) @ self

    def __truediv__(self, other: RationalLike) -> "Rational":
        return self * Rational(other) ** -1

    def __rtruediv__(self, other: RationalLike) -> "Rational":
        return Rational(other) / self

    def __pow__(self, power: int) -> "Rational":
        if not hasattr(power, "__index__") or self.shape[0] != self.shape[1]:
            raise ValueError("Only a square Rational has powers, and only whole ones.")
        base = self._system()
        try:
            if power < 0:
                # A reduction would blur the exact zeros that say how fast a matrix decays.
                decays = len(base.D) == 1 and dependencies(base.D[0])
                base = realisation.inverse(base if decays else minimal(base))
        except np.linalg.LinAlgError:
            raise ValueError("The matrix is singular at every s, so it has no inverse.") from None
        return Rational(realisation.product([base] * abs(power), self.shape[0]))

    __radd__ = __add__

    def _system(self) -> System:
        return system_of(self._form)

    def _ratios(self) -> Ratios:
        return self._form if isinstance(self._form, Ratios) else ratios_of(self._system())

    def _title(self) -> str:
        return f"Rational, {self.shape[0]}×{self.shape[1]}"

    def __repr__(self) -> str:
        if not is_concrete(self):
            return self._title()
        if not isinstance(self._form, Ratios) and self._system().order > _MOST_PRINTED_STATES:
            return f"{self._title()}, held in {self._system().order} states"
        ratios = self._ratios()
        texts = [list(map(ratio_text, *row)) for row in zip(ratios.num, ratios.den, strict=True)]
        grid = table([["", *(f"{text} " for text in row)] for row in texts])
        if self.shape != (1, 1) and max(map(len, grid.splitlines())) > _WIDTH:
            grid = table([("", f"[{i}, {j}]", texts[i][j]) for i, j in np.ndindex(self.shape)])
        return f"{self._title()}\n{grid}"


def _as_spectrum(form: Form) -> Spectrum | None:
    """A form that is visibly a density: a shaped one, or a constant covariance."""
    if isinstance(form, Spectrum):
        return form
    G = system_of(form)
    J = G.D[0]
    if G.order or len(G.D) > 1 or not np.array_equal(J, J.T) or np.linalg.eigvalsh(J)[0] < 0:
        return None
    return Spectrum(static(np.eye(len(J))), J)
