"""Fast, differentiable linear estimation on JAX."""

import importlib
from typing import Any

_HOMES = {
    "_linalg.lyapunov": "solve_continuous_lyapunov solve_discrete_lyapunov",
    "_linalg.riccati": "solve_care solve_dare",
    "_models.model": "Model",
    "_models.continuous": "ContinuousModel",
    "_models.faults": "Faults augment",
    "_models.simulate": "simulate Simulation",
    "_models.statespace": "StateSpace",
    "_filters.results": "Gaussian Filtered Smoothed Forecast",
    "_filters.kalman": "filter smooth log_likelihood",
    "_filters.online": "update predict forecast",
    "_filters.bucy": "kalman_bucy BucyFiltered",
    "_filters.steady": "steady_state SteadyState",
    "_filters.wiener": "wiener_filter WienerFiltered",
    "_filters.two_stage": "two_stage_filter TwoStageFiltered",
    "_design.lqg": "lqg LQG",
    "_design.rational": "Rational",
    "_design.factorisation": "spectral_factor",
    "_design.separation": "separate",
    "_design.wiener_kolmogorov": "wiener_kolmogorov Synthesis",
    "_analysis.mismatch": "mean_square_error",
    "_analysis.monte_carlo": "monte_carlo Study",
    "_analysis.detection": "detect_faults Detection",
    "_analysis.diagnostics": "diagnose Diagnosis",
    "_tuning.fit": "fit fit_parameters tune",
    "_tuning.result": "Fit",
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(importlib.import_module(f"kfjax.{home}"), name)
    raise AttributeError(name)
