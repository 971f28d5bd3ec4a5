"""Finding which function of a nonlinear model made a filter give NaN, and why."""

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from kfjax._core.arrays import all_finite
from kfjax._core.display import describe
from kfjax._engine.forms.covariance import COVARIANCE
from kfjax._engine.forms.linearized import Linearized
from kfjax._filters.results import Filtered, Forecast
from kfjax._linalg.scan import at_step
from kfjax._models.nonlinear import NonlinearModel

_LOOK = "Look for a root, a logarithm or a division there, or for a state that has run away."
_CURE = (
    "A root, norm or angle has none at zero, and jnp.where does not hide that. Guard the "
    'argument, as in sqrt(maximum(x, 1e-12)), or use linearization="unscented".'
)


def of_filter(model: NonlinearModel, y: Array, u: Array | None, run: Filtered) -> ValueError | None:
    """The error for a filter or a smoother, from the filter's result, if a function is to blame."""
    is_read = ~np.isnan(np.asarray(y)) & (run.outlier is None or ~np.asarray(run.outlier))
    predicted = _first_bad(run.pred_mean, run.pred_cov)
    k = _first_bad(np.where(is_read, run.innovation, 0), run.innovation_cov, run.mean, run.cov)
    if k < predicted:
        return cause(model, "h", u, k, run.pred_mean[k], run.pred_cov[k])
    k = predicted - 1
    if (error := cause(model, "f", u, k, run.mean[k], run.cov[k])) or model.iterations == 1:
        return error
    return ValueError(f"f, h or a derivative is NaN or infinite on the smoother's path. {_LOOK}")


def of_forecast(model: NonlinearModel, u: Array | None, run: Forecast) -> ValueError:
    """The error for a forecast that is not finite."""
    state, output = _first_bad(run.mean, run.cov), _first_bad(run.y_mean, run.y_cov)
    name, k = ("f", max(state - 1, 0)) if state <= output else ("h", output)
    error = cause(model, name, u, k, run.mean[k], run.cov[k])
    return error or ValueError(f"The forecast is NaN or infinite after step {k}. {_LOOK}")


def cause(
    model: NonlinearModel, name: str, u: Array | None, k: int | None, x: Array, P: Array
) -> ValueError | None:
    """The error for the update ("h") or the prediction ("f") from x and P, if there is one."""
    step, rule = Linearized.around(COVARIANCE, model), model._sigma_points
    drive, W = at_step((model._drive(u), model._noise()[0]), k or 0)
    column = jax.device_put(x)[:, None]
    mean, jacobian, noise = (
        step.sensor(column, P, drive) if name == "h" else step.dynamics(column, P, drive, W)
    )
    place = ("" if k is None else f" at step {k},") + f" near x = {describe(np.asarray(x))}."
    if not all_finite(mean):
        other = model._other_causes() if name == "f" else ""
        return ValueError(f"{name}(x, u) is NaN or infinite{place} {_LOOK}{other}")
    if not all_finite(jacobian):
        return ValueError(f"The derivative of {name}(x, u) is not finite{place} {_CURE}")
    if name == "f" and model._gain is not None and not all_finite(noise):
        return ValueError(f"G(x, u) is NaN or infinite{place} {_LOOK}")
    if name == "h" and not all_finite(model._projected(column)):
        return ValueError(f"project(x) is NaN or infinite{place} {_LOOK}")
    if rule is not None and model._may_be_indefinite:
        least = -(rule.alpha**2) * rule.kappa / len(x)
        return ValueError(
            f"The sigma points give an indefinite covariance, as {rule} has a negative weight at "
            f"the centre. Use kappa=0 and beta=2, or a beta of at least {least:.3g}."
        )
    if name == "h" and (model.iterations > 1 or model.project is not None):
        return ValueError(
            f"The update is NaN or infinite{place} Check project, h and its derivative where the "
            "update leads, and that R leaves the measurement some room."
        )
    return None


def _first_bad(*series: ArrayLike) -> int:
    """The first step at which any of these is not finite, or else their length."""
    good = [np.isfinite(each).reshape(len(each), -1).all(1) for each in map(np.asarray, series)]
    return int(np.argmin(np.append(np.all(good, axis=0), False)))
