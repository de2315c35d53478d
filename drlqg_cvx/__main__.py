"""`python -m drlqg_cvx` is the `drlqg` program."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
