"""Running a command for its whole-process time and peak memory."""

import json
import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

_STOPPED_SHORT = 3  # irmjax has still written its results
# A child's peak memory starts from its parent's, so a small process stands between.
_LAUNCHER = """
import resource, subprocess, sys, time
began = time.perf_counter()
code = subprocess.call(sys.argv[1:])
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print("\\n", time.perf_counter() - began, used.ru_maxrss / 1e6, used.ru_utime + used.ru_stime, file=sys.stderr)
sys.exit(code)
"""


class Run(NamedTuple):
    output: str
    seconds: float
    gigabytes: float
    cpu_seconds: float

    @property
    def last_json(self) -> Any:
        return json.loads(self.output.strip().splitlines()[-1])


def run(command: Sequence[object], folder: Path | None = None, **environment: str) -> Run:
    launch = [sys.executable, "-c", _LAUNCHER, *map(str, command)]
    done = subprocess.run(
        launch, capture_output=True, text=True, cwd=folder, env=os.environ | environment
    )
    if done.returncode not in (0, _STOPPED_SHORT):
        raise RuntimeError(f"{command} failed:\n{done.stderr[-2000:]}")
    return Run(done.stdout, *map(float, done.stderr.split()[-3:]))


def python(module: str, *arguments: object, **environment: str) -> Run:
    return run([sys.executable, "-m", module, *arguments], None, **environment)
