"""What the argument `method` stands for."""

import numpy as np

from kfjax._core.arrays import is_concrete
from kfjax._engine.forms.channels import ChannelForm
from kfjax._engine.forms.covariance import COVARIANCE
from kfjax._engine.forms.parallel import ParallelForm
from kfjax._engine.forms.sqrt import SQRT
from kfjax._engine.method import Method
from kfjax._engine.step import LinearStep, Step
from kfjax._filters.call import Call
from kfjax._filters.given_gain import GivenGain, diffuse_directions
from kfjax._filters.streams import continued

FORMS = {"covariance": COVARIANCE, "sqrt": SQRT, "parallel": ParallelForm()}

# From this many outputs, and at least twice the states, it pays to take them one at a time.
_MANY_OUTPUTS = 16


def automatic(step: Step, call: Call) -> Method:
    """A step on covariances, with square roots wherever those have too few digits."""
    if call.y.dtype == np.float64:
        return Method(step, falls_back=True)
    if call.is_linear:
        return Method(step, falls_back=True, widens=True)
    return Method(step).sturdier()  # f and h are traced for float32


def choose(method: str | Step, call: Call) -> Method:
    """The method for a call to `filter` or its relatives."""
    if call.gain is not None:
        return _given_gain(method, call)
    if isinstance(method, Step):
        if not isinstance(method, LinearStep) and any(call.model.diffuse) and call.start is None:
            raise ValueError(
                f"The gain of {type(method).__name__} depends on the data, so it has no limit for "
                "a diffuse start. Give the model a P0."
            )
        return Method(continued(method, call.kept))
    if method == "parallel" and call.sees_data:
        raise ValueError(
            'method="parallel" needs gains that ignore the data: a linear model, with no gate '
            "and no adapt=."
        )
    if method not in ("auto", *FORMS):
        raise ValueError(
            f'method must be "auto", "covariance", "sqrt" or "parallel", not {method!r}.'
        )
    usual = automatic(COVARIANCE, call) if method == "auto" else Method(FORMS[method])
    model, (n, m, _) = call.model, call.model._sizes()
    has_many = m >= max(_MANY_OUTPUTS, 2 * n) and model.N is None and not call.sees_data
    if method not in ("auto", "sqrt") or not has_many:
        return usual
    if not is_concrete(model.R):
        return usual.replace(by_channels=True)
    R = np.asarray(model.R)
    is_diagonal = np.count_nonzero(R) == np.count_nonzero(R.diagonal(0, -2, -1))
    return Method(ChannelForm()) if is_diagonal else usual


def _given_gain(method: str | Step, call: Call) -> Method:
    """The method for `gain=`, whose step takes K from the call once that has been padded."""
    if method != "auto" or call.fading is not None or call.adapt is not None:
        raise ValueError(
            "method, fading and adapt choose how the gain is found: give them or gain. To drop "
            'one that start has kept, pass method="auto", fading=1, adapt=None or gain=None.'
        )
    unknown = diffuse_directions(call.model.diffuse if call.start is None else (), call.y.dtype)
    if unknown is not None and call.gate is not None:
        raise ValueError(
            "A given gain never removes the infinite error of a diffuse start, so a gate could "
            "refuse nothing. Give the model a P0, and diffuse=False."
        )
    return Method(GivenGain(unknown=unknown), widens=call.is_linear and call.y.dtype == np.float32)
