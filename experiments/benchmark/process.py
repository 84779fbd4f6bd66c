"""Running a command for its whole-process time and peak memory."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

_STOPPED_SHORT = 3  # irmjax has still written its results


class Run(NamedTuple):
    output: str
    seconds: float
    gigabytes: float

    @property
    def last_json(self) -> Any:
        return json.loads(self.output.strip().splitlines()[-1])


def run(command: Sequence[object], folder: Path | None = None, **environment: str) -> Run:
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        began = time.perf_counter()
        process = subprocess.Popen(
            list(map(str, command)),
            stdout=output,
            stderr=errors,
            cwd=folder,
            env=os.environ | environment,
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - began, status
        output.seek(0)
        errors.seek(0)
        if os.waitstatus_to_exitcode(status) not in (0, _STOPPED_SHORT):
            raise RuntimeError(f"{command} failed:\n{errors.read()[-2000:]}")
        return Run(output.read(), seconds, usage.ru_maxrss / 1e6)


def python(module: str, *arguments: object, **environment: str) -> Run:
    return run([sys.executable, "-m", module, *arguments], None, **environment)
