"""What discrete and continuous models have in common: their fields, checks and stationary start."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from kfjax._core.arrays import (
    AnyArray,
    Numbers,
    advising,
    all_finite,
    as_array,
    is_concrete,
    nan_unless,
    shape_error,
)
from kfjax._core.display import count, with_batch
from kfjax._core.host import on_host
from kfjax._core.pytrees import defaults_of
from kfjax._linalg.blocks import joint
from kfjax._linalg.factor import is_covariance, over_time
from kfjax._linalg.lyapunov import settled_cov
from kfjax._linalg.small import epsilon, mm, symmetric
from kfjax._models.base import ModelBase, axes_of, require_constant
from kfjax._models.clock import clock_of, sliced, timed, with_clock, with_step_of
from kfjax._models.intake import blanks, checks
from kfjax._models.statespace import StateSpace, matrices_of, sample_time

# With more outputs than this, R alone would take 8 GB: the rows of such a C are steps.
_MOST_OUTPUTS = 2**15


# A pole within this many eps of the stability boundary may be on it, but for the rounding of A.
_MARGINAL = 8


class LinearModel(ModelBase):
    """The fields of a linear Gaussian model. Their order is a stored format: add at the end."""

    A: Float[Array, "*time state state"]
    B: Float[Array, "*time state input"] | None
    C: Float[Array, "*time output state"]
    D: Float[Array, "*time output input"] | None
    G: Float[Array, "*time state noise"]
    Q: Float[Array, "*time noise noise"]
    R: Float[Array, "*time output output"]
    N: Float[Array, "*time noise output"] | None
    x_offset: Float[Array, "*time state"] | None
    y_offset: Float[Array, "*time output"] | None
    x0: Float[Array, " state"]
    P0: Float[Array, "state state"] | None
    diffuse: tuple[bool, ...] = eqx.field(static=True)
    stationary: bool = eqx.field(static=True)

    _continuous: ClassVar[bool]

    def __init__(
        self,
        *,
        A: Numbers,
        C: Numbers,
        Q: Numbers,
        R: Numbers,
        B: Numbers = None,
        D: Numbers = None,
        G: Numbers = None,
        N: Numbers = None,
        x_offset: Numbers = None,
        y_offset: Numbers = None,
        x0: Numbers = None,
        P0: Numbers = None,
        diffuse: bool | Sequence[bool] = False,
    ) -> None:
        given = {name: value for name, value in locals().items() if name in RANKS}
        vars(self).update(defaults_of(type(self)))
        self.stationary = isinstance(P0, str)
        if self.stationary and P0 != "stationary":
            raise ValueError(f'P0 must be a covariance or "stationary", not {P0!r}.')

        def check(arrays: dict[str, AnyArray]) -> None:
            self.diffuse = _diffuse(diffuse, len(arrays["x0"]))
            _require_values(arrays, getattr(self, "sampled", False))
            if self.stationary:
                require_stationary(arrays["A"], ~np.array(self.diffuse), self._continuous)

        self._set_arrays(given | {"P0": None if self.stationary else P0}, _shaped, check)

    def _arguments(self) -> dict[str, Numbers]:
        diffuse = self.diffuse if len(set(self.diffuse)) > 1 else self.diffuse[0]
        arguments = {name: getattr(self, name) for name in RANKS} | {"diffuse": diffuse}
        return arguments | ({"P0": "stationary"} if self.stationary else {})

    def _validate(self) -> Self:
        blanks.require_variances(self.R)
        return super()._validate()

    def _require_shapes(self, name: str) -> None:
        super()._require_shapes(name)
        if self.stationary and self.P0 is not None:
            raise ValueError(
                f'{name}.P0 was set on a model whose start is "stationary", which would ignore it. '
                "Use replace(P0=...), which changes both."
            )
        if len(self.diffuse) != self.x0.shape[0]:
            raise ValueError(f"{name}.diffuse does not fit its states. Build a new model.")

    def at(self, steps: int | slice | Array) -> Self:
        """The model at one step, or over a slice of steps. Constant fields stay as they are."""
        fields = {name: array[steps] for name, array in self._varying().items()}
        return with_clock(self, sliced(clock_of(self), steps), **fields, _stamped=False)

    @classmethod
    def from_system(cls, sys: object, *, Q: Numbers, R: Numbers, **rest: Numbers) -> Self:
        """Take A, B, C and D from a python-control or `scipy.signal` system, or a `StateSpace`.

        Other fields go in `rest`, which also overrides: `B=None, D=None` drops the inputs.
        A transfer function is realised by its own library, which chooses the states.
        """
        model = cls(**(matrices_of(sys, continuous=cls._continuous) | {"Q": Q, "R": R} | rest))
        dt = sample_time(sys)
        return with_step_of(sys, model) if dt is True or not dt else timed(model, dt, None)

    def to_control(self, *, dt: Numbers = None, noise: bool = False) -> Any:
        """The linear part of the plant, from u to y, as a `control.StateSpace`.

        - `dt`: the sample time of a discrete model. By default it is the step that the model was
          made with, or is left open.
        - `noise`: whether the process noises w follow u as further inputs. A model without u has
          them as its only inputs.
        """
        return self._system(noise).to_control(dt=dt)

    def to_scipy(self, *, dt: Numbers = None, noise: bool = False) -> Any:
        """The same as `to_control`, as a `scipy.signal.StateSpace`."""
        return self._system(noise).to_scipy(dt=dt)

    def _system(self, noise: bool = False) -> StateSpace:
        """This model as a system from u, and from w if asked or if there is no u, to y."""
        self._require_shapes("model")
        n, m, p = self._sizes()
        noise = noise or not p
        require_constant(self, "A transfer function", "ABCDG" if noise else "ABCD")
        A, C = on_host("A", self.A), on_host("C", self.C)
        B = np.zeros((n, p), A.dtype) if self.B is None else on_host("B", self.B)
        D = np.zeros((m, p), A.dtype) if self.D is None else on_host("D", self.D)
        if (ramp := getattr(self, "B_ramp", None)) is not None:
            # In the state x - B_ramp u, a step no longer depends on the next input.
            ramp = on_host("B_ramp", ramp, 2)
            B, D = B + A @ ramp - ramp, D + C @ ramp
        if noise:
            G = on_host("G", self.G)
            B, D = np.hstack([B, G]), np.pad(D, [(0, 0), (0, G.shape[1])])
        return with_step_of(self, StateSpace(A, B, C, D, None if self._continuous else True))

    def _sizes(self) -> tuple[int, int, int]:
        """The numbers of states, outputs and inputs."""
        gain = self.D if self.B is None else self.B
        return self.A.shape[-1], self.C.shape[-2], 0 if gain is None else gain.shape[-1]

    def _drive(self, u: Float[Array, "*time input"] | None) -> Float[Array, "*time state 1"] | None:
        """The known part of each step, `B u + x_offset`, as columns. None if there is none."""
        return forcing(self.B, u, self.x_offset)

    def _noise(self) -> tuple[Array, Array | None]:
        """The noise as the state feels it: `W = G Q G'`, and `G N`."""
        W = over_time(lambda G, Q: symmetric(mm(G, Q, G.T)), self.G, self.Q)
        return W, None if self.N is None else over_time(mm, self.G, self.N)

    def _start_cov(self) -> Float[Array, "state state"]:
        """The covariance of `x[0]`, with zeros for diffuse states."""
        known = ~np.array(self.diffuse)
        if self.stationary:
            first = self.at(0)
            return stationary_cov(first.A, first._noise()[0], known, self._continuous)
        if self.P0 is not None:
            P0 = self.P0 if known.all() else jnp.where(np.outer(known, known), self.P0, 0)
            return symmetric(P0)
        if not known.any():
            return jnp.zeros(2 * self.x0.shape, self.x0.dtype)
        raise ValueError(
            "The model does not say what is known of the state at the start. Give P0 a covariance, "
            'or P0="stationary" for a stable plant, or diffuse=True if nothing is known. '
            "States that are not diffuse need a P0."
        )

    def _valid(self) -> Bool[Array, ""]:
        """The checks on values, in a form that can be traced."""
        noise = [self.Q, self.R]
        if self.N is not None and not getattr(self, "sampled", False):
            noise = [joint(self.Q, self.N, self.R)]
        finite = all_finite(self._with(Q=None, R=None, P0=None))
        return finite & is_covariance(*noise, *([] if self.P0 is None else [self.P0]))

    def _title(self) -> str:
        if not hasattr(self.A, "shape") or self.A.ndim < 2 or not hasattr(self.C, "shape"):
            return type(self).__name__
        sizes = zip(self._sizes(), ("state", "output", "input"), strict=True)
        counts = ", ".join(count(*pair) for pair in sizes if pair[0])
        return with_batch(f"{type(self).__name__}: {counts}", getattr(self.x0, "shape", ())[:-1])

    def _rows(self) -> Iterator[tuple[str, object]]:
        for name, value in self._arguments().items():
            if name == "diffuse":
                value = np.array(value, int) if isinstance(value, tuple) else value or None
            yield name, value


# Each array field with its rank when constant. Saved models list their leaves in this order.
RANKS = {name: len(axes.names) for name, axes in axes_of(LinearModel).items()}


def forcing(
    gain: Array | None, u: Array | None, offset: Array | None
) -> Float[Array, "*time size 1"] | None:
    """`gain u + offset` as a column, for each step if it varies. None if there is neither."""
    terms = [] if offset is None else [offset[..., None]]
    if gain is not None and u is not None:
        terms.append(over_time(mm, gain, u[..., None]))
    return sum(terms[1:], terms[0]) if terms else None


def regressors_hint(C: AnyArray) -> str:
    """What to say if the rows of a constant C seem to be meant as steps."""
    return (
        f"C has shape {C.shape}, which means {len(C)} outputs. For one output whose regressors "
        f"vary in time, give C the shape ({len(C)}, 1, {C.shape[1]}), as C[:, None, :] does."
    )


def _require_values(arrays: dict[str, AnyArray], sampled: bool) -> None:
    R, N = arrays["R"], arrays.get("N")
    if is_concrete(R) and blanks.has_blanks(R):
        R, N = blanks.filled(R, N if is_concrete(N) else None)
    checks.require_values(arrays | {"R": R})
    if N is not None and not sampled and is_concrete(arrays["Q"], N, R):
        noise = joint(arrays["Q"], N, R)
        checks.require_covariance("N is too large for Q and R: [Q N; N' R]", noise)


def _shaped(given: dict[str, Numbers]) -> dict[str, AnyArray]:
    """The arrays that the model has, each in its full shape."""
    A = checks.square("A", given["A"])
    n = A.shape[-1]
    C = checks.matrix("C", given["C"], "outputs", n, flat="row")
    m = C.shape[-2]
    if C.ndim == 2 and m > _MOST_OUTPUTS:
        raise ValueError(regressors_hint(C))
    G = np.eye(n) if given["G"] is None else given["G"]
    G = checks.matrix("G", G, n, "noises", flat="column")
    arrays = {"A": A, "C": C, "G": G}
    with advising("" if given["G"] is None else "G sets the size of Q: a noise for each column."):
        arrays["Q"] = checks.covariance("Q", given["Q"], G.shape[-1])
    R = as_array("R", given["R"])
    with advising(regressors_hint(C) if C.ndim == 2 and R.shape == (m, 1, 1) else ""):
        arrays["R"] = checks.covariance("R", R, m)
    arrays["x0"] = checks.vector("x0", np.zeros(n) if given["x0"] is None else given["x0"], n)
    if given["B"] is not None:
        arrays["B"] = checks.matrix("B", given["B"], n, "inputs", flat="column")
    if given["D"] is not None:
        inputs = arrays["B"].shape[-1] if "B" in arrays else "inputs"
        D = checks.zero_filled("D", given["D"], (m, inputs if "B" in arrays else 1))
        arrays["D"] = checks.matrix("D", D, m, inputs)
    if given["N"] is not None:
        N, q = given["N"], G.shape[-1]  # a square one may be written like a covariance
        arrays["N"] = checks.covariance("N", N, m) if q == m else checks.matrix("N", N, q, m)
    arrays |= checks.offsets(given, n, m)
    if given["P0"] is not None:
        arrays["P0"] = checks.covariance("P0", given["P0"], n, varying=False)
    return arrays


def _diffuse(value: object, n: int) -> tuple[bool, ...]:
    if not is_concrete(value):
        raise ValueError("diffuse shapes the computation, so it must be static under jax.jit.")
    flags = np.asarray(jax.device_get(value))
    if flags.shape not in ((), (n,)):
        raise shape_error("diffuse", flags.shape, f"a bool, or shape ({n},) for one a state,")
    if not np.isin(flags, (0, 1)).all():
        raise ValueError(f"diffuse must be True, False or one bool for each state, not {value!r}.")
    return tuple(bool(flag) for flag in np.broadcast_to(flags, n))


def require_stationary(A: AnyArray, known: np.ndarray, continuous: bool) -> None:
    """Raise if, by a concrete A, the states marked `known` have no stationary distribution."""
    if not is_concrete(A) or not known.any():
        return
    A = np.asarray(A[0] if A.ndim == 3 else A)
    if A[known][:, ~known].any():
        raise ValueError(
            'P0="stationary" cannot hold for states that A drives from diffuse ones. '
            "Mark them as diffuse too."
        )
    poles = np.linalg.eigvals(A[known][:, known].astype(float))
    margin = -poles.real if continuous else 1 - np.abs(poles)
    if margin.min() <= _MARGINAL * epsilon(A) * np.abs(poles).max():
        raise ValueError(
            f'P0="stationary" needs a stable plant, but A has the eigenvalue '
            f"{np.real_if_close(poles[margin.argmin()]):.6g}. Use diffuse=True, or mark the "
            "states that wander with diffuse=[...], or give P0 a covariance."
        )


def stationary_cov(
    A: Float[Array, "n n"], W: Float[Array, "n n"], known: np.ndarray, continuous: bool
) -> Float[Array, "n n"]:
    """The stationary covariance of the `known` states, padded with zeros. NaN if there is none."""
    if not known.any():
        return jnp.zeros_like(W)
    pick = jnp.asarray(np.eye(len(A))[known], A.dtype)
    P = settled_cov(mm(pick, A, pick.T), mm(pick, W, pick.T), not continuous)
    isolated = jnp.all((A == 0) | ~np.outer(known, ~known))
    return nan_unless(isolated, mm(pick.T, symmetric(P), pick))
