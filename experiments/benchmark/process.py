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
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print("\\n", time.perf_counter() - began, peak / 1e6, file=sys.stderr)
sys.exit(code)
"""


class Run(NamedTuple):
    output: str
    seconds: float
    gigabytes: float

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
    seconds, gigabytes = map(float, done.stderr.split()[-2:])
    return Run(done.stdout, seconds, gigabytes)


def python(module: str, *arguments: object, **environment: str) -> Run:
    return run([sys.executable, "-m", module, *arguments], None, **environment)
