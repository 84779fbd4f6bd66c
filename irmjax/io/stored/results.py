"""Saving and loading results. The files hold plain arrays, so loading one runs no code."""

import contextlib
import dataclasses
import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from irmjax.equilibrium.lower_level import Equilibrium
from irmjax.errors import InputError
from irmjax.io.files import replacing
from irmjax.numerics.arrays import require_x64
from irmjax.problem.problem import Problem
from irmjax.problem.result import Adjustment, History
from irmjax.run.adjust import MultiStart

_OPTIONAL = ["split", "route_costs", "trips_made"]
_APART = "history", "unknowns", "multipliers", "route_sums", *_OPTIONAL
_FIGURES = [f.name for f in dataclasses.fields(Adjustment) if f.name not in _APART]
_SUMS = "route_sums_"
_ADDED_LATER = "stall", "failed_restarts"
_HISTORY = [f.name for f in dataclasses.fields(History)]
_DAMAGE = ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile, zlib.error
FORMAT_VERSION = 5
_EQUILIBRIUM = ["flow", "cost", "pair_time", "relative_gap", "rounds", "status"]

Result = Adjustment | MultiStart | Equilibrium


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


def save_result(path: Any, result: Result) -> None:
    """Write an `Adjustment`, a `MultiStart`, or an `Equilibrium` less its routes, as an .npz file."""
    arrays: dict[str, Any]
    if isinstance(result, Equilibrium):
        arrays = _present(result, _EQUILIBRIUM + _OPTIONAL) | _sums_by_name(result)
    elif isinstance(result, MultiStart):
        arrays = adjustment_arrays(result.results)
        arrays |= {"group": result.group, "best_start": result.best_start}
    elif isinstance(result, Adjustment):
        arrays = adjustment_arrays(result)
    else:
        raise InputError(
            f"save_result(path, result) takes what adjust, adjust_many or assign returned, "
            f"not a {type(result).__name__}"
        )
    write_archive(Path(path), FORMAT_VERSION, arrays | {"kind": type(result).__name__})


def load_result(path: Any, problem: Problem | None = None) -> Result:
    """What `save_result` wrote.

    Unknowns in classes of your own come back as dicts, unless the `problem` supplies the classes.
    """
    require_x64()
    with opened_archive(Path(path), "saved result", FORMAT_VERSION) as stored:
        if (kind := str(stored["kind"])) == "Equilibrium":
            arrays: dict[str, Any] = {name: stored[name] for name in _EQUILIBRIUM}
            arrays |= _optional(stored)
            return Equilibrium(**jax.device_put(arrays))
        results = jax.device_put(stored_adjustment(path, stored, problem))
        if kind == "Adjustment":
            return results
        return MultiStart(results, jax.device_put(stored["group"]), int(stored["best_start"]))


def adjustment_arrays(result: Adjustment) -> dict[str, Any]:
    arrays = _present(result, _FIGURES + _OPTIONAL) | _sums_by_name(result)
    arrays |= {f"history_{name}": x for name, x in _present(result.history, _HISTORY).items()}
    arrays |= {f"unknowns_{k}": x for k, x in enumerate(jax.tree.leaves(result.unknowns))}
    arrays |= {f"multipliers_{k}": x for k, x in enumerate(result.multipliers or ())}
    return arrays | {"unknowns": json.dumps(_outline(result.unknowns))}


def stored_adjustment(
    path: Any, stored: Mapping[str, Any], problem: Problem | None = None
) -> Adjustment:
    """The inverse of `adjustment_arrays`. Checkpoints before version 3 have no unknowns."""
    history = History(**{k: stored[f"history_{k}"] for k in _HISTORY if f"history_{k}" in stored})
    fields: dict[str, Any] = dict.fromkeys(_ADDED_LATER, np.zeros_like(stored["status"]))
    fields |= {name: stored[name] for name in _FIGURES if name in stored or name not in fields}
    fields |= _optional(stored)
    n_limits = sum(name.startswith("multipliers_") for name in stored)
    fields["multipliers"] = [stored[f"multipliers_{k}"] for k in range(n_limits)] or None
    unknowns = _unknowns(path, stored, problem) if "unknowns" in stored else None
    return Adjustment(history=history, unknowns=unknowns, **fields)


def _sums_by_name(result: Adjustment | Equilibrium) -> dict[str, Any]:
    return {_SUMS + key: x for key, x in (result.route_sums or {}).items()}


def _optional(stored: Mapping[str, Any]) -> dict[str, Any]:
    sums = {name.removeprefix(_SUMS): stored[name] for name in stored if name.startswith(_SUMS)}
    return {name: stored.get(name) for name in _OPTIONAL} | {"route_sums": sums or None}


def _present(result: Any, names: list[str]) -> dict[str, Any]:
    return {name: x for name in names if (x := getattr(result, name)) is not None}


def _unknowns(path: Any, stored: Mapping[str, np.ndarray], problem: Problem | None) -> Any:
    outline = json.loads(str(stored["unknowns"]))
    count = sum(name.startswith("unknowns_") for name in stored)
    leaves = [stored[f"unknowns_{k}"] for k in range(count)]
    if problem is None:
        return _filled(outline, iter(leaves))
    like = problem.values(problem.start)
    if json.loads(json.dumps(_outline(like))) != outline:
        raise InputError(f"{path}: its unknowns are not this problem's")
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _outline(node: Any) -> Any:
    """A pytree's structure, as JSON values."""
    children = jax.tree.leaves_with_path(node, is_leaf=lambda x: x is not node)
    if node is None or (children and not children[0][0]):
        return None if node is None else "array"
    kind = type(node).__name__ if type(node) in (list, tuple) else "dict"
    keys = [
        getattr(key, "key", jax.tree_util.keystr((key,), simple=True)) for (key,), _ in children
    ]
    keys = [key if isinstance(key, int | float | str) else str(key) for key in keys]
    return [kind, [[key, _outline(child)] for key, (_, child) in zip(keys, children, strict=True)]]


def _filled(outline: Any, leaves: Iterator[np.ndarray]) -> Any:
    if outline is None or outline == "array":
        return None if outline is None else next(leaves)
    kind, children = outline[0], {key: _filled(child, leaves) for key, child in outline[1]}
    return children if kind == "dict" else {"list": list, "tuple": tuple}[kind](children.values())
