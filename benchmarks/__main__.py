"""Run the benchmarks, and print one table."""

import argparse
import os
import platform
import sys
import tempfile
from contextlib import chdir, redirect_stdout
from importlib import import_module
from importlib.metadata import version

GROUPS = (
    "sampling",
    "calls",
    "nuisances",
    "ranks",
    "setup",
    "growth",
    "studies",
    "mocks",
    "large",
    "emulator",
    "forecast",
    "figures",
    "report",
)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=GROUPS)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    # Before numpy and Cobaya load.
    threads = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")
    os.environ.update(dict.fromkeys((*threads, "COBAYA_NOMPI"), "1"))
    modules = [import_module(f"benchmarks.{group}") for group in args.only]

    packages = ", ".join(
        f"{name} {version(name)}" for name in ("cobaya", "emcee", "numpy", "scipy")
    )
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, "
        f"Python {platform.python_version()}, {packages}"
    )
    print(f"One thread. Medians of {args.seeds} seeds, with the range of the ratio.\n")
    print("| Work | Against | Ours | Theirs | Ratio | Must | Aim | Verdict |")
    print("|---" * 8 + "|")
    missed = False
    out = sys.stdout
    with tempfile.TemporaryDirectory() as folder, chdir(folder), redirect_stdout(sys.stderr):
        for module in modules:
            for row in module.measure(range(1, args.seeds + 1)):
                print(row, file=out, flush=True)
                missed |= not row.meets(row.must)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
