"""Reading the public interface off the package, in the form of `stored/interface*.json`."""

import dataclasses
import functools
import inspect

import kfjax as kf
from kfjax import models, plot


def parameters(function):
    """Each parameter's name, kind and default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def interface():
    """The parameters of every public function and method, and the attributes of every class."""
    found = {name: getattr(kf, name) for name in kf.__all__}
    found |= {f"plot.{name}": getattr(plot, name) for name in plot.__all__}
    found |= {f"models.{name}": getattr(models, name) for name in models.__all__}
    found["Diagnosis.nis"] = {f.name: f.type for f in dataclasses.fields(kf.Diagnosis)}["nis"]
    calls, attributes = {}, {}
    for name, thing in found.items():
        if inspect.isclass(thing):
            own = [base for base in thing.__mro__ if base.__module__.startswith("kfjax")]
            members = {key for base in own for key in vars(base)}
            if dataclasses.is_dataclass(thing):
                members |= {field.name for field in dataclasses.fields(thing)}
            members = sorted(key for key in members if _is_public(key, thing))
            attributes[name] = members
            for key in members:
                method = inspect.getattr_static(thing, key, None)
                if inspect.isroutine(method) and not isinstance(method, functools.cached_property):
                    calls[f"{name}.{key}"] = parameters(getattr(method, "__func__", method))
                elif hasattr(method, "method"):  # as Equinox wraps it
                    calls[f"{name}.{key}"] = parameters(method.method)
        elif callable(thing):
            calls[name] = parameters(thing)
    return {"calls": calls, "attributes": attributes}


BUILT_BY_USERS = {
    "ContinuousModel",
    "Faults",
    "Gate",
    "Gaussian",
    "Model",
    "NonlinearModel",
    "Rational",
    "StateSpace",
    "Unscented",
}

_OPERATORS = [
    "init",
    "call",
    "bool",
    "add",
    "radd",
    "sub",
    "rsub",
    "mul",
    "rmul",
    "matmul",
    "rmatmul",
    "neg",
    "truediv",
    "getitem",
]


def _is_public(key, cls):
    if key == "__init__" and cls.__name__ not in BUILT_BY_USERS:  # results are only read
        return False
    return not key.startswith("_") or key.strip("_") in _OPERATORS
