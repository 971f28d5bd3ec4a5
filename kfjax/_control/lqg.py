"""The linear-quadratic-Gaussian controller: a regulator fed by the steady-state filter.

Reference: for the integrators, `integral_action` in the manual of python-control's `lqr`.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from kfjax._backend import jit
from kfjax._core.arrays import (
    Indices,
    Numbers,
    all_finite,
    cast,
    float_dtype,
    is_concrete,
    nan_unless,
    to_device,
)
from kfjax._core.display import Printable, count
from kfjax._core.pytrees import Pytree
from kfjax._filters.steady import (
    SteadyState,
    input_matrices,
    no_steady_state,
    require_settling,
    settle,
)
from kfjax._linalg.blocks import block, block_diagonal, joint
from kfjax._linalg.factor import is_covariance
from kfjax._linalg.riccati import care, dare
from kfjax._linalg.small import epsilon, eye, mm, mv, plus, symmetric
from kfjax._linalg.solvability import why_no_solution
from kfjax._linalg.solve import solve
from kfjax._models.base import require_constant
from kfjax._models.clock import with_step_of
from kfjax._models.continuous import ContinuousModel
from kfjax._models.intake import checks
from kfjax._models.model import Model
from kfjax._models.records import require_constant_hold
from kfjax._models.statespace import StateSpace

_ABOUT_INTEGRATORS = (
    " With track, the integrators are states too: integral_cost must be positive definite, and "
    "constant inputs must be able to hold the tracked outputs at any values."
)


class ControlLaw(Pytree):
    """A controller, as an observer of ξ: the plant's state, followed by any integrators.

    e = y - C ξ - D u - y_offset,     u = u_offset - F ξ - M e
    ξ[k+1] or dξ/dt = A ξ + B u + x_offset + L e + E reference
    """

    A: Float[Array, "state state"]
    B: Float[Array, "state input"]
    C: Float[Array, "output state"]
    D: Float[Array, "output input"]
    E: Float[Array, "state tracked"]
    F: Float[Array, "input state"]
    L: Float[Array, "state output"]
    M: Float[Array, "input output"]
    start: Float[Array, " state"]
    x_offset: Float[Array, " state"]
    y_offset: Float[Array, " output"]
    u_offset: Float[Array, " input"]
    X: Float[Array, "state state"]  # `ξ' X ξ` is the cost to go
    effort: Float[Array, "input input"]  # and this weighs a departure from the best u
    has_D: bool = eqx.field(static=True)


class LQG(Printable):
    """A regulator joined to an observer.

    - `gain`: the regulator's F, in `u = -F x`.
    - `controller`: a `StateSpace` from y to u. The minus sign is inside it.
    - `cost`: the mean of `x' state_cost x + u' input_cost u` once the loop has settled.
    - `filter`: the `SteadyState` of the observer.
    - `closed_loop`: plant and controller as one model, to `simulate` (after `discretize`, if it
      is continuous). Its state is `[x, the controller's estimate]` and its output is `[y, u]`.
      It starts from the plant's `x0` and `P0`, or exactly at `x0` if states are diffuse.
    - `ok`: False, with NaN elsewhere, if no controller was found.

    With `track`, the integrators z follow the estimate in each state, and `u = -F [x, z]`. The
    controller's input is then `[y, reference]`, and the closed loop's is the reference. `cost`
    includes `z' integral_cost z`, for a reference of zero.
    """

    gain: Float[Array, "input state"]
    controller: StateSpace
    cost: Float[Array, ""]
    filter: SteadyState
    closed_loop: Model | ContinuousModel
    ok: Bool[Array, ""]
    _law: ControlLaw


def lqg(
    model: Model | ContinuousModel,
    state_cost: Numbers,
    input_cost: Numbers,
    *,
    feedthrough: bool = True,
    track: Indices | None = None,
    integral_cost: Numbers = 1.0,
) -> LQG:
    """The controller that minimises the mean of `x' state_cost x + u' input_cost u`.

    By the separation principle it is `u = -F x̂`: the regulator for a known state, applied to the
    estimate of `steady_state`. With X from `solve_care` or `solve_dare`,

        F = input_cost⁻¹ B' X      or      F = (input_cost + B' X B)⁻¹ B' X A

    - `state_cost`, `input_cost`: positive semi-definite, and written like covariances: a scalar
      is that multiple of the identity. A continuous plant needs an invertible `input_cost`.
    - `feedthrough`: whether a discrete `u[k]` may use `y[k]`, and with N, what it reveals of
      `w[k]`. If False, `u = -F x⁻`, which leaves a whole sample to compute it in.
    - `track`: the indices of the outputs that follow a reference, at most one for each input. The
      controller sums (or integrates) their measured errors, `z = Σ (y - reference)`, so a stable
      loop has no steady error, even under a constant load or with a wrong model.
    - `integral_cost`: adds `z' integral_cost z` to the cost. A larger one tracks sooner.

    The controller allows for `y_offset`, and meets `x_offset` with the constant input that costs
    least. Both show in its own offsets.
    """
    require_settling(model, "An LQG design")
    require_constant(model, "An LQG design")
    require_constant_hold(model, "An LQG design")
    if model.B is None:
        raise ValueError("lqg needs a model with B: without it, no input moves the state.")
    n, m, p = model._sizes()
    tracked = checks.indices("track", () if track is None else track, m, "output")
    if len(tracked) > p:
        raise ValueError(
            f"track names {count(len(tracked), 'output')}, but the model has only "
            f"{count(p, 'input')}. Each tracked output needs an input of its own."
        )
    dtype = float_dtype(model.A, state_cost, input_cost, integral_cost)

    def checked_cost(name: str, value: Numbers, size: int) -> Array:
        cost = to_device(checks.covariance(name, value, size, varying=False), dtype)
        checks.require_covariance(name, cost)
        return cost

    q, r = checked_cost("state_cost", state_cost, n), checked_cost("input_cost", input_cost, p)
    if len(tracked):
        q = block_diagonal(q, checked_cost("integral_cost", integral_cost, len(tracked)))
    given, (model, select) = model, cast((model, np.eye(m)[tracked]), dtype)
    A, B = _with_integrators(model, select)
    X = (care if model._continuous else dare)(A, B, q, r)
    feedthrough = bool(feedthrough) and not model._continuous
    design = _join(model, settle(model), select, X, q, r, feedthrough)
    if not is_concrete(design) or design.ok:
        controller = with_step_of(given, design.controller)
        return design._with(controller=controller)
    if not design.filter.ok:
        raise no_steady_state(model)
    if np.isfinite(np.asarray(X)).all():
        raise ValueError(
            "The best u[k] depends on y[k], which holds u[k] through D, and that loop has no "
            "solution. Use feedthrough=False."
        )
    reason = why_no_solution(A, B, q, r, discrete=not model._continuous, role="regulator")
    hint = _ABOUT_INTEGRATORS if len(tracked) else ""
    raise ValueError(f"There is no stabilising regulator, because {reason}.{hint}")


@jit
def _with_integrators(
    model: Model | ContinuousModel, select: Float[Array, "tracked output"]
) -> tuple[Float[Array, "state state"], Float[Array, "state input"]]:
    """A and B for the state `[x, z]`, where z sums the selected outputs."""
    B, D = input_matrices(model)
    if not len(select):
        return model.A, B
    keep = (0 if model._continuous else 1) * eye(len(select), B)
    return block([[model.A, None], [mm(select, model.C), keep]]), jnp.vstack([B, mm(select, D)])


@jit
def _join(
    model: Model | ContinuousModel,
    steady: SteadyState,
    select: Float[Array, "tracked output"],
    X: Float[Array, "state state"],
    q: Float[Array, "state state"],
    r: Float[Array, "input input"],
    feedthrough: bool,
) -> LQG:
    """The design, from the solutions of its two Riccati equations."""
    (A, B), n, tracked = _with_integrators(model, select), len(model.A), len(select)
    if steady.pred_cov is None or steady.predictor_gain is None:
        P, L, effort = steady.cov, steady.gain, r
    else:
        P, L, effort = steady.pred_cov, steady.predictor_gain, r + mm(B.T, X, B)
    L = jnp.vstack([L, select])
    # The best input to offset each unit of displacement in the next state.
    per_next_state = solve(effort, mm(B.T, X))
    F = per_next_state if model._continuous else mm(per_next_state, A)
    M = jnp.where(feedthrough, mm(per_next_state, L), 0)
    load, y_offset = (
        jnp.zeros(size, A.dtype) if offset is None else offset
        for offset, size in ((model.x_offset, n), (model.y_offset, len(model.C)))
    )
    x_offset, u_offset = jnp.concatenate([load, mv(select, y_offset)]), jnp.zeros(len(F), A.dtype)
    has_offsets, cost_of_means = model.x_offset is not None or model.y_offset is not None, None
    if has_offsets:
        # The load adds a slope to the cost to go. The loop then comes to rest away from zero.
        drift = A - mm(B, F) - (0 if model._continuous else eye(len(A), A))
        u_offset = solve(effort, mm(B.T, solve(drift.T, mm(X[:, :n], load[:, None]))))[:, 0]
        rest = -solve(drift, (mv(B, u_offset) + x_offset)[:, None])[:, 0]
        u = u_offset - mv(F, rest)
        cost_of_means = jnp.sum(rest * mv(q, rest)) + jnp.sum(u * mv(r, u))
    law = ControlLaw(
        A=A,
        B=B,
        C=jnp.pad(model.C, [(0, 0), (0, tracked)]),
        D=input_matrices(model)[1],
        E=-eye(n + tracked, A)[:, n:],
        F=F,
        L=L,
        M=M,
        start=jnp.pad(model.x0, (0, tracked)),
        x_offset=x_offset,
        y_offset=y_offset,
        u_offset=u_offset,
        X=X,
        effort=effort,
        has_D=model.D is not None,
    )

    # The cost is tr(q P) for the estimate's error, plus that of regulating the estimate itself,
    # which the innovations drive.
    noise_gain = L - mm(B, M)
    per_innovation = mm(noise_gain.T, X, noise_gain) + mm(M.T, r, M)
    cost = jnp.sum(q[:n, :n] * P) + jnp.sum(per_innovation * steady.innovation_cov)

    controller, loop = (
        _controller(law, None if model._continuous else True),
        _closed_loop(model, law),
    )
    if not has_offsets:
        controller = controller._with(x_offset=None, y_offset=None)
        loop = loop._with(x_offset=None, y_offset=None)
    parts = F, controller, plus(cost, cost_of_means)
    ok = is_covariance(q) & is_covariance(r) & all_finite(parts)
    loop, law = nan_unless(ok, (loop, law))
    return LQG(*nan_unless(ok, parts), steady, loop, ok, law)


def _controller(law: ControlLaw, dt: bool | None) -> StateSpace:
    A, B, C, D, F, L, M = law.A, law.B, law.C, law.D, law.F, law.L, law.M
    # u stands on both sides of the law: (I - M D) u = (M C - F) ξ - M y.
    I = eye(len(F), F)
    inverse = solve(I - mm(M, D), I)
    # How much the solve magnifies round-off. The trace does not depend on the inputs' units.
    magnification = jnp.trace(mm(abs(inverse), abs(M), abs(D)))
    inverse = nan_unless(magnification < epsilon(F) ** -0.5, inverse)
    from_state, from_y, net = mm(inverse, mm(M, C) - F), -mm(inverse, M), B - mm(L, D)
    constant = mv(inverse, law.u_offset + mv(M, law.y_offset))
    return StateSpace(
        A - mm(L, C) + mm(net, from_state),
        jnp.hstack([L + mm(net, from_y), law.E]),
        from_state,
        jnp.pad(from_y, [(0, 0), (0, law.E.shape[1])]),
        dt,
        x_offset=law.x_offset - mv(L, law.y_offset) + mv(net, constant),
        y_offset=constant,
    )


def _closed_loop(model: Model | ContinuousModel, law: ControlLaw) -> Model | ContinuousModel:
    """The model with state `[x, ξ]`, noise `[w, v]`, output `[y, u]` and the reference as input."""
    A, C, (B, D) = model.A, model.C, input_matrices(model)
    (m, n), noises, size = C.shape, model.G.shape[1], len(A) + len(law.A)
    N = jnp.zeros((noises, m), A.dtype) if model.N is None else model.N
    # Each signal is a linear function of [x, ξ, w, v, 1], and is held as its matrix.
    x, own, w, v, one = jnp.split(
        eye(size + noises + m + 1, A), np.cumsum([n, len(law.A), noises, m])
    )
    e = mm(C, x) - mm(law.C, own) + v
    u = law.u_offset[:, None] * one - mm(law.F, own) - mm(law.M, e)
    dynamics = jnp.vstack([mm(A, x) + mm(model.G, w), mm(law.A, own) + mm(law.L, e)])
    dynamics += mm(jnp.vstack([B, law.B]), u)
    dynamics += jnp.concatenate([law.x_offset[:n], law.x_offset])[:, None] * one
    outputs = jnp.vstack([mm(C, x) + mm(D, u) + v + law.y_offset[:, None] * one, u])
    noise, direct = joint(model.Q, N, model.R), outputs[:, size:-1]
    has_start = (model.P0 is not None or model.stationary) and not any(model.diffuse)
    return type(model)(
        A=dynamics[:, :size],
        B=jnp.pad(law.E, [(n, 0), (0, 0)]) if law.E.size else None,
        G=dynamics[:, size:-1],
        C=outputs[:, :size],
        Q=noise,
        R=symmetric(mm(direct, noise, direct.T)),
        N=mm(noise, direct.T),
        x_offset=dynamics[:, -1],
        y_offset=outputs[:, -1],
        x0=jnp.concatenate([model.x0, law.start]),
        P0=jnp.pad(model._start_cov(), (0, len(law.A))) if has_start else None,
    )
