import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import kfjax as kf

NUM, DEN = [2, 1, 3], [1, 0.5, 0.06]
MATRICES = signal.tf2ss(NUM, DEN)
CONTINUOUS = [
    control.ss(*MATRICES),
    control.tf(NUM, DEN),
    signal.lti(*MATRICES),
    signal.lti(NUM, DEN),
    signal.lti(NUM, DEN).to_zpk(),
    kf.StateSpace(*MATRICES),
]
DISCRETE = [
    control.ss(*MATRICES, 0.1),
    control.tf(NUM, DEN, True),
    signal.dlti(*MATRICES),
    signal.dlti(NUM, DEN, dt=0.1),
    kf.StateSpace(*MATRICES, dt=0.1),
]


@pytest.mark.parametrize(
    "kind, other, sys",
    [(kf.ContinuousModel, kf.Model, sys) for sys in CONTINUOUS]
    + [(kf.Model, kf.ContinuousModel, sys) for sys in DISCRETE],
)
def test_the_model_has_the_systems_response_and_kind_of_time(kind, other, sys):
    model, s = kind.from_system(sys, Q=1, R=2, P0=3), 0.3 + 1j
    A, B, C, D = map(np.asarray, (model.A, model.B, model.C, model.D))
    response = C @ np.linalg.solve(s * np.eye(2) - A, B) + D
    assert_allclose(response, np.polyval(NUM, s) / np.polyval(DEN, s))
    assert_allclose(model.P0, 3 * np.eye(2))
    with pytest.raises(ValueError, match=f"use kfjax.{kind.__name__}.from_system"):
        other.from_system(sys, Q=1, R=2)


def test_the_inputs_can_become_the_noise():
    sys = control.ss(*MATRICES, None)
    for kind in kf.Model, kf.ContinuousModel:
        model = kind.from_system(sys, Q=1, R=2, G=sys.B, B=None, D=None)
        assert model.B is None and model.D is None and model.Q.shape == (1, 1)


@pytest.mark.parametrize(
    "sys, message",
    [
        (MATRICES, "not a tuple"),
        (control.frd([1, 2], [1, 2]), "must be a linear system"),
        (kf.StateSpace([], [], [], 2), "no states"),
        (control.tf([1, 0, 0], [1, 1]), "(?i)proper"),
    ],
)
def test_errors_name_the_cause(sys, message):
    with pytest.raises(ValueError, match=message):
        kf.ContinuousModel.from_system(sys, Q=1, R=1)
