"""The optimal observer from transfer functions and spectra (Blokhin and Yurchenko)."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from kfjax._core.arrays import Numbers, to_device
from kfjax._core.display import Printable
from kfjax._models.statespace import StateSpace
from kfjax._spectral.algebra import polynomials as poly
from kfjax._spectral.algebra.polynomials import Matrix
from kfjax._spectral.algebra.realisation import System, diagonal, frequencies, identity, static
from kfjax._spectral.closed_loop import ClosedLoop, close_loop
from kfjax._spectral.descriptions import result_dtype
from kfjax._spectral.estimator import causal_estimate, reduced, signals_of
from kfjax._spectral.factorisation import state_space
from kfjax._spectral.rational import Rational, RationalLike
from kfjax._spectral.specification import Problem, read_problem
from kfjax._spectral.spectrum import Spectrum
from kfjax._spectral.units import reporting_in


class Synthesis(Printable):
    """An observer designed from spectra. The estimate is `observer y + feedforward u`.

    - `observer`: the stable filter F from the measurements to the estimate, of minimal order.
    - `cost`: `(1/2π) ∫ tr(R Sε) dω`, the mean squared error if there is no weight.
    - `error_spectrum`: the density Sε of the error, a `Rational` to evaluate at `s = jω`.
    - `feedforward`: `(I - F K) P⁻¹ M`, through which a known input enters. If no M was given it is
      for `M = I`, and None should that be improper.
    - `gamma`, `delta`: the factors in `R = Γ* Γ` and `Sy = Δ Δ*`, each a `Rational`.
    - `T0`, `T_plus`, `T_minus`: the polynomial, stable and unstable parts of `Γ Sxy Δ*⁻¹`, each a
      `Rational`, so that `Γ F Δ = T0 + T+`.
    """

    observer: StateSpace | Rational
    cost: Float[Array, ""]
    error_spectrum: Rational
    feedforward: StateSpace | Rational | None
    gamma: Rational | None = None
    delta: Rational | None = None
    T0: Rational | None = None
    T_plus: Rational | None = None
    T_minus: Rational | None = None
    _on_host: tuple[Problem, System] | None = None  # the problem and F, in float64

    def close_loop(
        self, regulator: RationalLike = None, *, state_cost: Numbers = 1, input_cost: Numbers = 0
    ) -> ClosedLoop:
        """Feed the estimate to a regulator, `u = -W(s) x̂`, and find the loop's exact cost.

        The loop is stable if W stabilises `P⁻¹ M` when fed by x itself: the observer adds only
        its own poles. The cost is the mean of `x' state_cost x + u' input_cost u`.

        - `regulator`: W, inputs × n, written like the design's other arguments. It may integrate.
          By default it is the regulator of least cost, which makes its own unweighted estimate of
          x and the disturbance.
        - `state_cost`, `input_cost`: written like covariances. The default regulator needs a
          positive definite `input_cost`.
        """
        if self._on_host is None:
            raise ValueError("Only a result of wiener_kolmogorov knows its plant.")
        with reporting_in(self._on_host[0].unit):
            return close_loop(*self._on_host, regulator, state_cost, input_cost, self.cost.dtype)


def wiener_kolmogorov(
    *,
    plant: RationalLike,
    sensor: RationalLike,
    disturbance: RationalLike,
    noise: RationalLike,
    cross: RationalLike = None,
    weight: RationalLike = None,
    actuator: RationalLike = None,
    improper: bool = False,
) -> Synthesis:
    """The stable causal F whose estimate `F y` of x has the least weighted error.

        P(s) x = M(s) u + ψ,   y = K(s) x + φ,   cost = (1/2π) ∫ tr(R(jω) Sε(jω)) dω

    - `plant`: the polynomial matrix P, whose determinant has stable roots.
    - `sensor`: the stable K, with a row for each sensor. It need not be minimum-phase.
    - `disturbance`, `noise`: the densities of ψ and φ. Either may be singular.
    - `cross`: their cross-density `E[ψ φ*]`, zero by default.
    - `weight`: the positive polynomial matrix R, the identity by default. `1 - s²` adds the
      squared rate of the error to the cost. A constant changes the cost but not F.
    - `actuator`: M, which affects only `feedforward` and `close_loop`.
    - `improper`: if True, `observer` and `feedforward` are `Rational`s, and may differentiate.

    Each is a number, a constant matrix, a `Rational`, a `StateSpace`, or a system of python-control
    or scipy.signal. A 1×1 value stands for that multiple of the identity, and a flat list for a
    diagonal density or weight, one sensor's row, one input's column or the plant's polynomial.

    With `R = Γ* Γ` and `Sy = Δ Δ*` factorised, and `Γ Sxy Δ*⁻¹ = T0 + T+ + T-` separated,

        F = Γ⁻¹ (T0 + T+) Δ⁻¹

    Noise with no white part can make F improper, which is an error unless `improper` is set. The
    design runs in float64 on the host, and the observer works under `jit`, `vmap` and `grad`.

    Reference: L. N. Blokhin and A. N. Yurchenko, "Synthesis of optimal structure of observer based
    on the separation theorem".
    """
    given = (plant, sensor, disturbance, noise, cross, weight, actuator)
    problem, dtype = read_problem(*given), result_dtype(*given)
    signals = signals_of(problem)
    n, inputs = problem.plant.shape[0], problem.actuator.shape[1]
    weighted = signals.through(diagonal([problem.gamma, identity(problem.sensor.shape[0])]))
    with reporting_in(problem.unit):
        estimate = causal_estimate(weighted, n)
    cost, back = problem.unit * _cost(estimate.error, problem), 1 / problem.unit

    F = problem.gamma_inverse @ estimate.filter
    error = estimate.error.through(problem.gamma_inverse)
    omega = frequencies(F.modes(), signals.H.modes())
    F = reduced(F, omega, signals.of(slice(n)).powers(omega), estimate.delta(1j * omega))
    if not improper and (differentiated := np.flatnonzero(F.D[1:].any((0, 1))).tolist()):
        raise ValueError(
            f"The best observer differentiates sensor {', '.join(map(str, differentiated))} "
            "(counting from 0), so it is improper and has no state-space form. The noise has no "
            "white part there to make differentiation costly. Add a small constant to the diagonal "
            "of noise: the observer then rolls off, and nears the ideal as the constant shrinks. "
            "Or pass improper=True for the ideal itself, as a Rational."
        )

    # The feedforward is the error that the known input would cause if F alone were used.
    size = (abs(signals.H[:n, -inputs:](1j * omega)) ** 2).sum(-1)
    unit = np.broadcast_to(np.eye(inputs), (len(omega), inputs, inputs))
    feedforward = reduced(error.H[:, -inputs:], omega, size, unit)
    if not improper and len(feedforward.D) > 1 and actuator is not None:
        raise ValueError(
            "actuator makes the feedforward (I - F K) P⁻¹ M improper: the estimate would need "
            "derivatives of the input. Include the actuator's lag in M, or pass improper=True."
        )

    def rational(G: System | Spectrum) -> Rational:
        return Rational(G.stretched(back))

    def exported(G: System) -> Any:
        if improper:
            return rational(G)
        return state_space(G.stretched(back), dtype) if len(G.D) == 1 else None

    root = static(_root(problem.constant_weight))
    return Synthesis(
        observer=exported(F),
        cost=to_device(cost, dtype),
        error_spectrum=rational(Spectrum(error.H[:, :-inputs], error.J[:-inputs, :-inputs])),
        feedforward=exported(feedforward),
        gamma=rational(root @ problem.gamma),
        delta=rational(estimate.delta),
        T0=rational(root @ estimate.T0),
        T_plus=rational(root @ estimate.T_plus),
        T_minus=rational(root @ estimate.T_minus),
        _on_host=(problem, F),
    )


def _root(weight: Matrix) -> Matrix:
    """The symmetric square root, which a singular weight has too."""
    values, vectors = np.linalg.eigh(weight)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T


def _cost(error: Spectrum, problem: Problem) -> float:
    weight = problem.constant_weight
    if not poly.dot(error.noises()[2].reshape(-1, weight.size), weight.ravel()).any():
        return max(float(np.sum(weight * error.covariance())), 0.0)
    if len(problem.gamma.D) > 1:
        raise ValueError(
            "weight makes the cost infinite: it grows with frequency so fast that the weighted "
            "error spectrum of no observer decays. Lower the degree of weight, or give "
            "disturbance a faster roll-off."
        )
    raise ValueError(
        "The cost is infinite: x has a white part that no observer can remove. Give disturbance "
        "a roll-off, and mind that plant is the P in P(s) x = ψ, not the transfer function P⁻¹."
    )
