"""The `hartlap-like` command. Each subcommand is a module with `run(args) -> Report`."""

import logging
import os
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from importlib import import_module

from ..errors import InputError
from .parser import build_parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a subcommand. Its result goes to standard output, and all else to standard error."""
    args = build_parser().parse_args(argv)
    os.environ.setdefault("COBAYA_NOMPI", "1")  # the commands are serial
    logging.root.setLevel(logging.WARNING)
    try:
        with redirect_stdout(sys.stderr):
            report = import_module(f".{args.command}", __name__).run(args)
    except KeyboardInterrupt:
        return 130
    except (InputError, PermissionError, NotADirectoryError, FileExistsError) as error:
        print(f"hartlap-like {args.command}: {error}", file=sys.stderr)
        return 1
    except Exception as error:
        cobaya_log = sys.modules.get("cobaya.log")
        if cobaya_log is None or not isinstance(error, cobaya_log.LoggedError):
            raise
        if type(error) is not cobaya_log.LoggedError:  # plain ones have printed themselves
            print(f"hartlap-like {args.command}: {error}", file=sys.stderr)
        return 1
    print(report.as_json() if args.json else report.as_text())
    return 0
