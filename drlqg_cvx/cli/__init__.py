"""The `drlqg` command-line program.

`main` runs one command, and turns each kind of error into a one-line message and an exit status.

- `arguments.py` defines the commands and their options.
- `commands.py` has one function for each command.
- `design.py` and `verdict.py` prepare what `solve` and `verify` report.
- `output.py` does all the printing.
"""

import os
import sys
import warnings
from collections.abc import Sequence

from ..errors import ConvergenceError, DRLQGError, SolverError
from ..utils.runtime import quiet
from .arguments import parser
from .output import BAD_INPUT, DONE, FAILED, complain, show_warning

__all__ = ["main"]

# A shell reports 128 plus the signal's number for a program that a signal has ended.
_INTERRUPTED = 130  # SIGINT
_PIPE_CLOSED = 141  # SIGPIPE


@quiet
def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return 0 (done), 1 (did not converge or hold) or 2 (bad input)."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning
            if not sys.warnoptions:  # the user's own -W or PYTHONWARNINGS comes first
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
    except BrokenPipeError:  # the reader has left, as `head` does
        # Python flushes standard output once more as it exits, which must not fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
