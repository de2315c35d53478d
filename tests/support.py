"""Problems that many tests share."""

import json
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest

import drlqg_cvx as dr

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
EXAMPLE1_VALUE = 2.048822358

needs_shared = pytest.mark.skipif(
    not SHARED.is_dir(), reason="other people's benchmark files are not beside the checkout"
)


def run_python(code):
    """What a program prints in a new interpreter, where a warning is an error."""
    command = [sys.executable, "-W", "error", "-c", textwrap.dedent(code)]
    run = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, timeout=300)
    assert (run.returncode, run.stderr) == (0, "")
    return run.stdout


def example1(kind=dr.KLBall, radius=1.0, horizon=20, scale=1.0, **changes):
    """Example 1 of Fochesato et al."""
    return dr.Problem(
        dr.System([[1.1, 0.1], [0, 0.95]], [0.2, 1], [1, 0]),
        dr.Cost(1, 0.1, terminal=10),
        horizon,
        kind(0.0, radius),
        kind(1e-3 * scale, radius),
        kind(1e-3 * scale, radius),
    ).replace(**changes)


def random_psd(rng, d, lead=(), rank=None):
    H = rng.standard_normal((*lead, d, rank or d + 1))
    return H @ H.mT / d


def random_game(seed, kind=dr.KLBall, states=4, steps=8, radii=(0.01, 20), means=False):
    """A seeded game; about half vary with time, and a third have a cross term."""
    rng = np.random.default_rng(seed)
    n, T = rng.integers(1, states + 1), int(rng.integers(2, steps + 1))
    m, p = rng.integers(1, n + 1, size=2)
    lead = (T,) if rng.random() < 0.5 else ()
    A = rng.standard_normal((*lead, n, n)) * rng.uniform(0.4, 1.2) / np.sqrt(n)
    system = dr.System(A, rng.standard_normal((*lead, n, m)), rng.standard_normal((*lead, p, n)))
    joint = random_psd(rng, n + m, lead) + 0.05 * np.eye(n + m)
    cross = joint[..., :n, n:] if rng.random() < 1 / 3 else None
    cost = dr.Cost(joint[..., :n, :n], joint[..., n:, n:], random_psd(rng, n), cross)

    def ball(d, lead):
        radius = np.exp(rng.uniform(*np.log(radii), size=lead))
        covariance, mean = random_psd(rng, d, lead), rng.standard_normal((*lead, d))
        return kind(covariance, radius, mean if means else None)

    return dr.Problem(system, cost, T, ball(n, ()), ball(n, lead), ball(p, lead))


def shared_cases(pattern="*"):
    """The names of the exogenous benchmark cases that match."""
    names = (path.stem for path in (SHARED / "cases").glob(f"{pattern}.json"))
    return sorted(set(names) - {"expected", "paper_example_2"})


def shared_case(name):
    """A benchmark case, read without the toolkit's reader, and its expected figures."""
    data = json.loads((SHARED / "cases" / f"{name}.json").read_text())
    kinds = {
        "kl": dr.KLBall,
        "wasserstein": dr.WassersteinBall,
        "gaussian": dr.Gaussian,
        "endogenous-kl": dr.EndogenousKLBall,
    }
    sets = [kinds[data[x].pop("set")](**data[x]) for x in ("initial", "process", "measurement")]
    problem = dr.Problem(
        dr.System(**data["system"]), dr.Cost(**data["cost"]), data["horizon"], *sets
    )
    return problem, json.loads((SHARED / "cases" / "expected.json").read_text()).get(name)


def in_coordinates(problem, M):
    """The same game with the state `M x`."""
    inverse, system, cost = np.linalg.inv(M), problem.system, problem.cost

    def moved(ball):
        return ball.replace(covariance=M @ ball.covariance @ M.T, mean=ball.mean @ M.T)

    return problem.replace(
        system=dr.System(M @ system.A @ inverse, M @ system.B, system.C @ inverse),
        cost=dr.Cost(
            inverse.T @ cost.Q @ inverse,
            cost.R,
            inverse.T @ cost.terminal @ inverse,
            None if cost.cross is None else inverse.T @ cost.cross,
        ),
        initial=moved(problem.initial),
        process=moved(problem.process),
    )


def badly_scaled(seed, **options):
    """A random game whose states' units span eight orders of magnitude."""
    problem = random_game(seed, **options)
    units = 10 ** np.random.default_rng(seed).uniform(-4, 4, problem.system.n)
    return in_coordinates(problem, np.diag(units))


def singular(problem, seed=0):
    """The game with a known initial state and process noise of rank one."""
    W = random_psd(np.random.default_rng(seed), problem.system.n, rank=1)
    return problem.replace(
        initial=problem.initial.replace(covariance=0.0),
        process=problem.process.replace(covariance=W),
    )


def shows(shown, printed, rel=1e-8):
    """Whether a text is part of what was printed, but for the last digits that machines differ in.

    Those are a figure's last one, what is below `rel`, and all of a gap that is only rounding.
    """
    number = r" *(\d+(?:\.\d+)?(?:e-\d+)?) *"
    parts = re.split(number, shown.strip())
    found = re.search(number.join(map(re.escape, parts[::2])), printed)

    def same(old, new):
        digits, _, exponent = old.partition("e")
        last = 1.5 * 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2])) * ("." in old)
        closed = "e" in old + new and max(float(old), float(new)) < 1e-9
        return closed or float(new) == pytest.approx(float(old), rel=rel, abs=last)

    return bool(found) and all(map(same, parts[1::2], found.groups()))


def failures(report):
    """The names of the checks that failed."""
    return [check.name for check in report.checks if check.passed is False]
