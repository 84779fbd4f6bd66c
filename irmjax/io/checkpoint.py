"""Checkpoints: a run's results and iterates, with its identity.

They never hold a method's inner state, so later releases can resume them.
"""

import json
from pathlib import Path
from typing import Any

from irmjax.errors import InputError
from irmjax.io.archive import adjustment_arrays, adjustment_from, opened_archive, write_archive
from irmjax.run.driver import Progress

FORMAT_VERSION = 2
# What a version 1 run had, without saying so.
_IMPLIED_BY_VERSION_1 = {
    "equilibrium": "wardrop",
    "logit_scale": None,
    "fixed": None,
    "projection": "pivoting",
    "subsidy": None,
    "restarts": None,
    "hold_out_by": "rows",
}


def save_checkpoint(path: Path, progress: Progress, identity: dict[str, Any]) -> None:
    arrays = {"iterates": progress.iterates, "identity": json.dumps(identity)}
    write_archive(path, FORMAT_VERSION, adjustment_arrays(progress.results) | arrays)


def recorded_identity(path: Path) -> dict[str, Any]:
    with opened_archive(path, "checkpoint", FORMAT_VERSION) as stored:
        implied = _IMPLIED_BY_VERSION_1 if stored["format_version"] == 1 else {}
        return implied | json.loads(str(stored["identity"]))


def load_checkpoint(path: Path, identity: dict[str, Any]) -> Progress:
    """Refuses a checkpoint whose recorded identity differs from this run's in any entry."""
    current = _IMPLIED_BY_VERSION_1 | json.loads(json.dumps(identity))
    if changed := [k for k, value in recorded_identity(path).items() if current.get(k) != value]:
        raise InputError(
            f"{path}: the checkpoint is from other inputs: {', '.join(changed)} changed"
        )
    with opened_archive(path, "checkpoint", FORMAT_VERSION) as stored:
        return Progress(adjustment_from(stored), stored["iterates"])
