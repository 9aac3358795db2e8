"""`python -m hartlap_like` is `hartlap-like`."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
