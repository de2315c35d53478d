import control
import numpy as np
import pytest
import scipy.signal

import drlqg_cvx as dr
from tests.support import EXAMPLE1_VALUE, example1

A, B, C = [[1.1, 0.1], [0, 0.95]], [[0.2], [1]], [[1, 0]]


@pytest.mark.parametrize(
    "model",
    [
        control.ss(A, B, C, 0, dt=True),
        control.ss(A, B, C, 0, dt=0.1),
        scipy.signal.dlti(A, B, C, 0),
    ],
)
def test_a_discrete_model_serves_as_a_system(model):
    assert dr.solve(example1(system=model)).value == pytest.approx(EXAMPLE1_VALUE, rel=1e-9)


@pytest.mark.parametrize("model", [control.ss(A, B, C, 0), scipy.signal.lti(A, B, C, 0)])
def test_a_continuous_model_is_sampled_or_refused(model):
    system, expected = dr.System.from_control(model, dt=0.3), control.ss(A, B, C, 0).sample(0.3)
    assert system.dt == 0.3
    assert np.allclose(system.A, expected.A, rtol=1e-13)
    assert np.allclose(system.B, expected.B, rtol=1e-13)
    with pytest.raises(dr.ProblemError, match="continuous-time"):
        example1(system=model)


@pytest.mark.parametrize("model", [control.tf(1, [1, -0.5], 1), scipy.signal.dlti([1], [1, -0.5])])
def test_a_transfer_function_is_realised(model):
    system = dr.System.from_control(model)
    assert (system.A.item(), (system.C @ system.B).item()) == pytest.approx((0.5, 1))


@pytest.mark.parametrize(
    ("model", "dt", "message"),
    [
        (control.ss(A, B, C, 0).sample(0.1, method="bilinear"), None, "non-zero D"),
        (control.ss(A, B, C, 0, dt=None), None, "no timebase"),
        (control.ss(A, B, C, 0, dt=0.1), 0.2, "already discrete"),
        (control.nlsys(lambda t, x, u, p: x, states=1, inputs=1), None, "no linear state-space"),
        (np.eye(2), None, "python-control or SciPy"),
    ],
)
def test_what_is_no_such_plant_is_refused(model, dt, message):
    with pytest.raises(dr.ProblemError, match=message):
        dr.System.from_control(model, dt)
