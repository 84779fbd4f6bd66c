"""Checkpoints: plain arrays in an .npz file, with a format version and the run's identity.

They hold results and iterates, never a method's inner state, so later releases can resume them.
"""

import dataclasses
import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from irmjax.errors import InputError
from irmjax.io.files import replacing
from irmjax.problem.method import Adjustment, History
from irmjax.run.driver import Progress

FORMAT_VERSION = 1
_RESULT = [field.name for field in dataclasses.fields(Adjustment) if field.name != "history"]
_HISTORY = [field.name for field in dataclasses.fields(History)]


def save_checkpoint(path: Path, progress: Progress, identity: dict[str, Any]) -> None:
    arrays = {name: getattr(progress.results, name) for name in _RESULT}
    arrays |= {f"history_{name}": getattr(progress.results.history, name) for name in _HISTORY}
    arrays |= {
        "iterates": progress.iterates,
        "format_version": FORMAT_VERSION,
        "identity": json.dumps(identity),
    }
    with replacing(path) as partial, partial.open("wb") as file:
        np.savez(file, **arrays)


def load_checkpoint(path: Path, identity: dict[str, Any]) -> Progress:
    """Refuses a checkpoint whose recorded identity differs from this run's in any entry."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            if (version := int(stored["format_version"])) > FORMAT_VERSION:
                raise InputError(f"{path}: checkpoint format {version} needs a newer irmjax")
            recorded, current = (
                json.loads(str(stored["identity"])),
                json.loads(json.dumps(identity)),
            )
            if changed := [key for key, value in recorded.items() if current.get(key) != value]:
                raise InputError(
                    f"{path}: the checkpoint is from other inputs: {', '.join(changed)} changed"
                )
            history = History(**{name: stored[f"history_{name}"] for name in _HISTORY})
            return Progress(
                Adjustment(history=history, **{name: stored[name] for name in _RESULT}),
                stored["iterates"],
            )
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path}: there is no checkpoint to resume from") from None
    except (
        OSError,
        ValueError,
        KeyError,
        EOFError,
        TypeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(f"{path}: the checkpoint is damaged: {error}") from error
