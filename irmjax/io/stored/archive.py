"""Plain arrays in an .npz file with a format version: the container of results and checkpoints."""

import contextlib
import dataclasses
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from irmjax.errors import InputError
from irmjax.io.files import replacing
from irmjax.problem.result import Adjustment, History

_OPTIONAL = "split", "route_costs"
_APART = "history", "unknowns", *_OPTIONAL
_FIGURES = [f.name for f in dataclasses.fields(Adjustment) if f.name not in _APART]
_ADDED_LATER = "stall", "failed_restarts"
_HISTORY = [f.name for f in dataclasses.fields(History)]
_DAMAGE = ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile, zlib.error


def write_archive(path: Path, version: int, arrays: Mapping[str, Any]) -> None:
    with replacing(path) as partial, partial.open("wb") as file:
        np.savez(file, format_version=version, **arrays)


@contextlib.contextmanager
def opened_archive(path: Path, what: str, newest: int) -> Iterator[Mapping[str, np.ndarray]]:
    """The arrays by name. Whatever goes wrong while they are read names the file."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            if (version := int(stored["format_version"])) > newest:
                raise InputError(f"{path}: {what} format {version} needs a newer irmjax")
            yield stored
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path}: there is no {what} here") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from error
    except _DAMAGE as error:
        raise InputError(f"{path}: this is no {what}, or it is damaged: {error}") from error


def adjustment_arrays(result: Adjustment) -> dict[str, Any]:
    """All but the unknowns."""
    arrays = {name: getattr(result, name) for name in _FIGURES} | optional_arrays(result)
    return arrays | {f"history_{k}": x for k, x in vars(result.history).items() if x is not None}


def optional_arrays(result: Any) -> dict[str, Any]:
    return {name: x for name in _OPTIONAL if (x := getattr(result, name)) is not None}


def stored_optional_arrays(stored: Mapping[str, Any]) -> dict[str, Any]:
    return {name: stored.get(name) for name in _OPTIONAL}


def adjustment_from(stored: Mapping[str, Any], unknowns: Any = None) -> Adjustment:
    history = History(**{k: stored[f"history_{k}"] for k in _HISTORY if f"history_{k}" in stored})
    figures: dict[str, Any] = dict.fromkeys(_ADDED_LATER, np.zeros_like(stored["status"]))
    figures |= {name: stored[name] for name in _FIGURES if name in stored or name not in figures}
    return Adjustment(
        history=history, unknowns=unknowns, **stored_optional_arrays(stored), **figures
    )
