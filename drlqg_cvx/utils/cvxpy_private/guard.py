"""Raise one clear error when a private part of CVXPY is not where the toolkit expects it."""

from collections.abc import Iterator
from contextlib import contextmanager

import cvxpy as cp

from ...errors import DRLQGError

# The releases that are known to have every private part that this folder uses. `pyproject.toml`
# also admits later patch releases of the newest series.
TESTED_VERSIONS = "cvxpy>=1.9.3,<=1.10.0"


class UnsupportedCVXPY(DRLQGError):
    """The installed CVXPY lacks a private part. The fault is not the problem's, or a solver's."""

    def __init__(self, detail: str) -> None:
        # The full message is built in `__str__`, since unpickling passes this argument in again.
        super().__init__(detail)
        self.detail = detail

    def __str__(self) -> str:
        return (
            f"this needs a private part of CVXPY that has changed in the installed version "
            f'{cp.__version__} ({self.detail}). Run pip install "{TESTED_VERSIONS}", or update '
            'drlqg-cvx. With the built-in balls, method="fast" works without that part'
        )


@contextmanager
def private_parts() -> Iterator[None]:
    """Turn a missing module or attribute into `UnsupportedCVXPY`.

    Use it as a decorator or in a `with` statement, around code that relies on a private part.
    """
    try:
        yield
    except (ImportError, AttributeError) as error:
        raise UnsupportedCVXPY(str(error)) from error
