"""Seeded logs, a textbook Kalman likelihood, and a way to follow the advice in a message."""

import io
import re
import textwrap

import numpy as np
import pandas as pd
import pytest
import scipy.linalg

import drlqg_cvx as dr

LAG = dr.System(0.9, 0.5, 1, dt=1, inputs=["u"], outputs=["y"])


def open_loop_log(system, W, V, N, seed=0, amplitude=1.0, hold=1):
    """Random inputs, each held for some steps, and the outputs under noise of these variances."""
    rng = np.random.default_rng(seed)
    u = amplitude * np.repeat(rng.standard_normal((N // hold, system.m)), hold, axis=0)
    G = np.eye(system.n) if system.G is None else system.G
    w = rng.standard_normal((N, system.q)) * np.sqrt(W)
    v = rng.standard_normal((N, system.p)) * np.sqrt(V)
    x, y = np.zeros(system.n), np.empty((N, system.p))
    for t in range(N):
        y[t] = system.C @ x + v[t]
        x = system.A @ x + system.B @ u[t] + G @ w[t]
    return u, y


def lag_frame(N=200):
    """A log of `LAG` with W = 0.04 and V = 0.25, in the columns `u` and `y`."""
    u, y = open_loop_log(LAG, 0.04, 0.25, N)
    return pd.DataFrame({"u": u[:, 0], "y": y[:, 0]})


def through_csv(frame, **options):
    return pd.read_csv(io.StringIO(frame.to_csv(index=False)), **options)


def quick(*log, **options):
    return dr.calibrate(*log, 0.5, resamples=10, **options)


def kalman_log_likelihood(system, u, y, W, V):
    """The time-varying filter row by row, from its steady state and the likeliest initial mean.

    `W` is the covariance of the noise in the states. A NaN in `y` is a missing measurement.
    """
    A, B = system.A, system.B
    S = scipy.linalg.solve_discrete_are(A.T, system.C.T, W, V)
    x, by_start = np.zeros(system.n), np.eye(system.n)
    errors, regressors, log_determinants = [], [], 0.0
    for u_t, y_t in zip(u, y, strict=True):
        seen = ~np.isnan(y_t)
        C = system.C[seen]
        Sigma = C @ S @ C.T + V[np.ix_(seen, seen)]
        root = np.linalg.inv(np.linalg.cholesky(Sigma))
        K = A @ S @ C.T @ root.T @ root
        errors.append(root @ (y_t[seen] - C @ x))
        regressors.append(root @ C @ by_start)
        log_determinants += np.linalg.slogdet(2 * np.pi * Sigma)[1]
        x = A @ x + B @ u_t + K @ (y_t[seen] - C @ x)
        by_start = (A - K @ C) @ by_start
        S = A @ S @ A.T + W - K @ Sigma @ K.T
    X, errors = np.vstack(regressors), np.concatenate(errors)
    residuals = errors - X @ np.linalg.lstsq(X, errors)[0]
    return -(residuals @ residuals + log_determinants) / 2


def refusal(function, *arguments, match=None, **options):
    """The message with which a call is refused."""
    with pytest.raises(dr.ProblemError, match=match) as caught:
        function(*arguments, **options)
    return str(caught.value)


def after_running(message, **variables):
    """The variables, once the indented statements of a message have been run on copies of them."""
    code = textwrap.dedent("\n".join(re.findall(r"^    .*", message, re.M)))
    assert code, message
    names = {"pd": pd, "zone": "Europe/Berlin"} | {k: x.copy() for k, x in variables.items()}
    exec(code, names)
    return [names[name] for name in variables]
