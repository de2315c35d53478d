"""If a private part of CVXPY moves, the fast path still works, and the rest gives one error."""

import pickle
import re

import cvxpy as cp
import pytest
from cvxpy.reductions.solvers.solving_chain import SolvingChain

import drlqg_cvx as dr
from drlqg_cvx import conic
from drlqg_cvx.utils import cones
from drlqg_cvx.utils.cvxpy_private import problem as private
from tests.support import example1, run_python
from tests.user_sets import Frobenius

NAMES_THE_VERSION_AND_A_REMEDY = rf"CVXPY.*{re.escape(cp.__version__)}.*pip install"
PROBLEM = example1(horizon=2)
CONIC_CALLS = {
    "solve": lambda: dr.solve(PROBLEM, method="conic"),
    "certify": lambda: dr.certify(PROBLEM),
    "builder": lambda: conic.lower_program(PROBLEM).solve(),
    "user's set": lambda: dr.solve(example1(Frobenius, 1e-3, horizon=2)),
    "check_set": lambda: dr.check_set(Frobenius(1.0, 0.1)),
}


def test_the_fast_path_needs_no_private_module(tmp_path):
    """CVXPY keeps the modules that it has loaded, while nobody else can import any of them."""
    printed = run_python(f"""
        import builtins, math, sys
        import cvxpy

        plain_import = builtins.__import__

        def public_only(name, globals=None, *rest, **more):
            importer = (globals or {{}}).get("__name__", "")
            if name.startswith("cvxpy.") and importer.startswith("drlqg_cvx"):
                raise ModuleNotFoundError(f"No module named {{name!r}}")
            return plain_import(name, globals, *rest, **more)

        builtins.__import__ = public_only
        del cvxpy.settings, cvxpy.reductions, cvxpy.atoms, cvxpy.PSD_ATOMS

        import drlqg_cvx as dr
        from tests.support import example1

        moment = dr.MomentBall(1e-3, 1e-3)
        problems = [
            example1(horizon=3),
            example1(horizon=math.inf),
            example1(dr.WassersteinBall, 0.05, horizon=3),
            example1(horizon=3, process=dr.Product(moment, dr.Gaussian(1e-3))),
            example1(horizon=3, process=dr.SinkhornBall(1e-3, 0.1, 1e-3, 1e-3)),
            example1(horizon=3).pooled(1),
            dr.load_problem("example2").replace(horizon=3),
        ]
        for problem in problems:
            dr.save(dr.solve(problem), {str(tmp_path / "solution.json")!r})
            solution = dr.load_solution({str(tmp_path / "solution.json")!r})
            assert dr.worst_case(problem, solution).verified, problem
            assert dr.verify(solution).holds, problem
        try:
            dr.solve(problems[0], method="conic")
        except dr.DRLQGError as error:
            print(error)
    """)
    assert re.search(NAMES_THE_VERSION_AND_A_REMEDY, printed)
    assert "No module named 'cvxpy." in printed


def remove_the_cache(monkeypatch):
    def missing(self):
        raise AttributeError("'Problem' object has no attribute '_cache'")

    without_cache = property(missing, lambda self, cache: None)
    monkeypatch.setattr(private.StackedProblem, "_cache", without_cache, raising=False)


def stop_calling_the_hook(monkeypatch):
    monkeypatch.delattr(private.require_private_parts().MendingCache, "__setattr__")


def store_the_chain_after_applying_it(monkeypatch):
    """Our reductions are then in the chain, but have not run."""
    stop_calling_the_hook(monkeypatch)
    compile_problem = cp.Problem.get_problem_data

    def changed(self, *arguments, **options):
        data, chain, inverse = compile_problem(self, *arguments, **options)
        chain.reductions = private.require_private_parts()._with_our_reductions(chain.reductions)
        return data, chain, inverse

    monkeypatch.setattr(cp.Problem, "get_problem_data", changed)


def remove_an_attribute_of_the_chain(monkeypatch):
    compile_problem = cp.Problem.get_problem_data

    def changed(self, *arguments, **options):
        data, chain, inverse = compile_problem(self, *arguments, **options)
        del chain.solver_context
        return data, chain, inverse

    monkeypatch.setattr(cp.Problem, "get_problem_data", changed)


def change_the_chains_constructor(monkeypatch):
    construct = SolvingChain.__init__

    def changed(self, **arguments):
        if type(self) is not SolvingChain:  # CVXPY's own calls would have changed with it
            raise TypeError("unexpected keyword argument 'solver_context'")
        construct(self, **arguments)

    monkeypatch.setattr(SolvingChain, "__init__", changed)


@pytest.mark.parametrize("call", CONIC_CALLS)
@pytest.mark.parametrize(
    "change",
    [
        remove_the_cache,
        stop_calling_the_hook,
        store_the_chain_after_applying_it,
        remove_an_attribute_of_the_chain,
        change_the_chains_constructor,
    ],
)
def test_the_conic_path_names_the_version(monkeypatch, change, call):
    change(monkeypatch)
    with pytest.raises(dr.DRLQGError, match=NAMES_THE_VERSION_AND_A_REMEDY) as caught:
        CONIC_CALLS[call]()
    assert not isinstance(caught.value, dr.ProblemError | dr.SolverError)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_a_changed_result_is_not_called_a_crash_of_the_solver(monkeypatch):
    monkeypatch.setattr(SolvingChain, "invert", lambda *_: object())
    with pytest.raises(dr.DRLQGError, match=NAMES_THE_VERSION_AND_A_REMEDY):
        dr.solve(PROBLEM, method="conic")


def test_a_divergence_ball_names_the_version(monkeypatch):
    class Quadratic(dr.DivergenceBall):
        def phi(self, x):
            return 3 * cp.square(x - 1)

    owner = next(kind for kind in cp.Variable.__mro__ if "save_value" in vars(kind))
    monkeypatch.delattr(owner, "save_value")
    with pytest.raises(dr.DRLQGError, match=NAMES_THE_VERSION_AND_A_REMEDY):
        dr.solve(example1(Quadratic, horizon=2))


def test_our_list_of_semidefinite_atoms_is_cvxpys():
    assert {atom.__name__ for atom in cp.PSD_ATOMS} == cones.SEMIDEFINITE_ATOMS
