"""Make `python -m hartlap_like` run the command `hartlap-like`."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
