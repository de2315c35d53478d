"""The `drlqg` program."""

import os
import sys
import warnings
from collections.abc import Sequence

from ..errors import ConvergenceError, DRLQGError, SolverError
from ..utils.runtime import quiet
from .arguments import parser
from .output import BAD_INPUT, DONE, FAILED, complain, show_warning

__all__ = ["main"]

# What a shell reports for a program that SIGINT or SIGPIPE ended.
_INTERRUPTED, _PIPE_CLOSED = 130, 141


@quiet
def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return 0 (done), 1 (did not converge or hold) or 2 (bad input)."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning
            if not sys.warnoptions:
                warnings.simplefilter("default", UserWarning)
            arguments = parser().parse_args(argv)
            return int(arguments.run(arguments))
    except SystemExit:  # argparse has printed the help or the version
        return DONE
    except DRLQGError as error:
        complain(error)
        return FAILED if isinstance(error, ConvergenceError | SolverError) else BAD_INPUT
    except MemoryError:
        complain("out of memory; shorten the horizon, or ask for fewer runs")
        return BAD_INPUT
    except KeyboardInterrupt:
        complain("interrupted")
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes standard output once more as it exits, which must not fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
