"""`python -m hartlap_like` is `hartlap-like`."""

from .commands import main

if __name__ == "__main__":
    raise SystemExit(main())
