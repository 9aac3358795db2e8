"""What the page of a finished BOSS run costs, against `check` of that run.

Both run as commands in new processes, and write their files. It needs HARTLAP_LIKE_DATA.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import cobaya

from .common import QUIET, Row, in_turns

_EXAMPLES = Path(__file__).parents[1] / "yaml"
_MAX_MEGABYTES = 5


def _command(name: str) -> None:
    words = [sys.executable, "-m", "hartlap_like", name, "boss", "--output", name, "--force"]
    subprocess.run(words, check=True, capture_output=True)


def measure(seeds: range) -> Iterator[Row]:
    if not os.environ.get("HARTLAP_LIKE_DATA"):
        print("The report of BOSS is left out, since HARTLAP_LIKE_DATA is not set.")
        return
    if not Path("yaml").exists():
        Path("yaml").symlink_to(_EXAMPLES)
    cobaya.run("yaml/boss_bao.yaml", output="boss", debug=QUIET)
    commands = partial(_command, "report"), partial(_command, "check")
    times = [in_turns(*commands, rounds=1) for _ in seeds]
    yield Row("`report` of a finished BOSS run", "its `check`", "s", times, 3, None, False)
    size = Path("report/report.html").stat().st_size / 1e6
    yield Row("Its page", "the limit", "MB", [[size, _MAX_MEGABYTES]], 1, None, False)
