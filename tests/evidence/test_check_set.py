import cvxpy as cp
import numpy as np
import pytest

import drlqg_cvx as dr
from tests import user_sets as mine
from tests.support import example1, failures


def with_constraints(name, constraints):
    return type(name, (dr.AmbiguitySet,), {"constraints": constraints})


FAULTS = [
    (mine.Unbounded, "bounded", "is unbounded.*cp.trace"),
    (with_constraints("Free", lambda s, x: []), "bounded", "is unbounded"),
    (mine.Empty, "not empty", "is empty"),
    (with_constraints("Clash", lambda s, x: [x[0, 0] == 1, x[0, 0] == 2]), "not empty", "is empty"),
    (mine.NotConvex, "convex", "not convex.*constraint 1"),
    (
        with_constraints("Binary", lambda s, x: [x == cp.Variable(boolean=True)]),
        "convex",
        "integer",
    ),
    (with_constraints("Silent", lambda s, x: None), "convex", "must return a list"),
    (
        with_constraints("Typo", lambda s, x: [x << s.covarience]),
        "convex",
        "AttributeError.*covarience",
    ),
    (type("Blank", (dr.AmbiguitySet,), {}), "convex", r"write the method constraints"),
    (mine.TooTimid, "closed form matches", "conic maximum"),
    (mine.TooBold, "closed form matches", "outside the set"),
]


@pytest.mark.parametrize(("kind", "check", "message"), FAULTS)
def test_a_fault_is_reported_with_the_set_and_the_cause(kind, check, message):
    report = dr.check_set(kind(np.eye(2), 0.5))
    assert not report.holds
    assert failures(report) == [check]
    assert kind.__name__ in next(c.note for c in report.checks if c.name == check)


@pytest.mark.parametrize(("kind", "check", "message"), FAULTS)
def test_solve_and_worst_case_raise_the_same_plain_error(kind, check, message):
    problem = example1(horizon=3, process=kind(1.0, 0.5))
    for call in (dr.solve, lambda problem: dr.worst_case(problem, dr.lqg(problem))):
        with pytest.raises(dr.ProblemError, match=rf"{kind.__name__} \(process\).*{message}"):
            call(problem)


def test_a_fault_at_one_step_names_the_step():
    kind = with_constraints(
        "Band", lambda s, x: [x >> s.radius * s.covariance, x << 2 * s.covariance]
    )
    with pytest.raises(dr.ProblemError, match="at step 2 is empty"):
        dr.solve(example1(horizon=4, process=kind(1.0, [1, 0, 3, 1]), initial=dr.Gaussian(0)))


def test_a_set_that_misses_its_nominal_is_reported_and_still_solved():
    kind = with_constraints("Above", lambda s, x: [x >> 2 * s.covariance, x << 3 * s.covariance])
    assert failures(dr.check_set(kind(np.eye(2), 0))) == ["holds its nominal"]
    solution = dr.solve(example1(horizon=4, process=kind(1e-3, 0)))
    assert (
        solution.lower
        <= dr.solve(example1(horizon=4, process=dr.Gaussian(3e-3))).value
        <= solution.upper
    )


def test_a_closed_form_of_the_wrong_shape_is_named():
    kind = type("Flat", (mine.Frobenius,), {"best_response": lambda s, F: np.diag(F)})
    assert failures(dr.check_set(kind(np.eye(2), 0.5))) == ["closed form matches"]
    with pytest.raises(dr.ProblemError, match=r"Flat.best_response must have shape \(2, 2\)"):
        dr.solve(example1(process=kind(1.0, 0.5)))


def test_a_batched_form_of_another_set_is_caught():
    def conic_form(self, count):
        return dr.MomentBall(self.covariance, 2 * self.radius).conic_form(count)

    kind = type("Twice", (mine.Frobenius,), {"conic_form": conic_form})
    assert failures(dr.check_set(kind(np.eye(2), 0.5))) == ["conic_form matches"]


def test_a_forgotten_super_init_is_named():
    kind = type("Hasty", (mine.Frobenius,), {"__init__": lambda self: None})
    with pytest.raises(dr.ProblemError, match=r"Hasty.__init__ must call super"):
        example1(process=kind())


@pytest.mark.parametrize("radius", [0, 1e-8, 1e-6])
def test_a_solvers_error_is_not_blamed_on_a_right_closed_form(radius):
    class Both(mine.TextbookKL):
        def best_response(self, F):
            return dr.KLBall(self.covariance, self.radius).best_response(F)

    problem, twin = (example1(horizon=5, process=k(1e-3, radius)) for k in (Both, dr.KLBall))
    assert dr.solve(problem).value == pytest.approx(dr.solve(twin).value, rel=1e-9)


def off_by(factor):
    def best_response(self, F):
        return self.covariance + factor * self.radius * F / np.linalg.norm(F)

    return type("Rough", (mine.Frobenius,), {"best_response": best_response})


@pytest.mark.slow
@pytest.mark.parametrize("error", [-5e-6, -1e-6, 1e-6, 5e-6])
def test_a_slightly_wrong_closed_form_gives_no_wrong_bound(error):
    problem, twin = (example1(k, 1e-3, horizon=5) for k in (off_by(1 + error), dr.MomentBall))
    value, controller = dr.solve(twin, tol=1e-12).value, dr.lqg(twin)
    for bracket in (dr.solve(problem), dr.certify(problem)):
        assert bracket.verified and bracket.lower <= value <= bracket.upper
    exact = dr.worst_case(twin, controller).value
    assert exact <= dr.worst_case(problem, controller).value <= exact * (1 + 1e-6)


@pytest.mark.slow
def test_a_closed_form_that_is_wrong_at_one_step_of_many_is_caught(monkeypatch):
    class Lapse(mine.FrobeniusWithClosedForm):
        def best_response(self, F):
            return self.covariance if self.radius > 1e-3 else super().best_response(F)

    radii = np.where(np.arange(120) == 1, 2e-3, 1e-3)
    problem = example1(horizon=120, process=Lapse(1e-3, radii))
    with pytest.raises(dr.ProblemError, match="at step 1 costs"):
        dr.solve(problem)
    monkeypatch.setattr("drlqg_cvx.conic.cross_check._MOST_STEPS", 100)
    assert not dr.solve(problem).verified
    assert not dr.worst_case(problem, dr.lqg(problem)).verified


def test_a_closed_form_may_overwrite_its_argument():
    class InPlace(mine.Frobenius):
        def best_response(self, F):
            F *= self.radius / np.linalg.norm(F)
            return self.covariance + F

    problem, twin = (example1(k, 1e-3, horizon=5) for k in (InPlace, dr.MomentBall))
    assert dr.solve(problem).value == pytest.approx(dr.solve(twin).value, rel=1e-9)


def test_a_number_as_the_nominal_is_tested_in_two_dimensions():
    corner = with_constraints("Corner", lambda s, x: [x[0, 0] <= 1])
    assert failures(dr.check_set(corner(0.1, 1))) == ["bounded"]
    assert dr.check_set(corner([[0.1]], 1)).holds
    diagonal = with_constraints("Diagonal", lambda s, x: [cp.trace(x) <= 1, x[0, 1] == 0])
    assert "Diagonal (2 x 2): ready to use" in str(dr.check_set(diagonal(0.1, 1)))


@pytest.mark.parametrize(
    ("per_step", "message"),
    [
        (("gain",), "must map each attribute"),
        ("gain", "must map each attribute"),
        ({"gain": "scalar"}, "must map each attribute"),
        ({"gain": 0}, "names 'gain', which is not an attribute"),
    ],
)
def test_a_wrong_per_step_is_named(per_step, message):
    kind = type("Gained", (mine.Frobenius,), {"per_step": per_step})
    for call in (dr.check_set, lambda ball: example1(process=ball)):
        with pytest.raises(dr.ProblemError, match=f"Gained.per_step {message}"):
            call(kind(1, 1))
