"""The folder of JAX's compilation cache. JAX runs what it finds there, so it must be private.

JAX keys each entry on the traced program itself, so an entry cannot stand for other source code.
"""

import contextlib
import os
import re
import stat
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from irmjax.io.faults import note

_MOST_BYTES = 2**29
_ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")
_FAULT = re.compile(
    r"Error (?:reading|writing) persistent compilation cache entry for '([\w<>.-]+)'"
)


@contextlib.contextmanager
def compilation_cache() -> Iterator[None]:
    """In the folder that the user has named to JAX, or else in irmjax's own, which is kept small."""
    import jax

    named = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    if named == "" or "://" in (named or ""):
        yield
        return
    folder = _private_folder(named)
    jax.config.update("jax_compilation_cache_dir", folder and str(folder))
    if folder is None:
        yield
        return
    _delete(path for path in _entries(folder) if not _is_private(path))
    try:
        with _dropping_damaged_entries(folder):
            yield
    finally:
        for path in _entries(folder):
            with contextlib.suppress(OSError):
                path.chmod(0o600)
        if named is None:
            trim(folder)


def trim(folder: Path, most: int = _MOST_BYTES) -> None:
    """Delete the compiled code that was used longest ago, until the rest fits."""
    entries = []
    for path in _entries(folder):
        with contextlib.suppress(OSError):  # another run may be trimming too
            found = path.stat()
            entries.append((max(found.st_atime, found.st_mtime), found.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        if (most := most - size) < 0:
            _delete([path])


def _private_folder(named: str | None) -> Path | None:
    """None if there is none to be had; then every run compiles."""
    try:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = Path(named) if named else home / "irmjax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not named and _is_own(folder.stat()):
            folder.chmod(0o700)
    except (OSError, RuntimeError):
        return None
    if _is_private(folder.resolve()):
        return folder
    note(
        folder,
        "other users can write here, so no compiled code is kept or read; name a private folder in JAX_COMPILATION_CACHE_DIR",
    )
    return None


def _is_own(found: os.stat_result) -> bool:
    return not hasattr(os, "geteuid") or found.st_uid == os.geteuid()


def _is_private(path: Path) -> bool:
    """Whether only this user can write it. Windows shows neither owners nor modes."""
    try:
        found = path.lstat()
    except OSError:
        return False
    return os.name == "nt" or (_is_own(found) and not found.st_mode & (stat.S_IWGRP | stat.S_IWOTH))


@contextlib.contextmanager
def _dropping_damaged_entries(folder: Path) -> Iterator[None]:
    """JAX warns of an entry that a full disk has cut short, but never replaces it."""
    with warnings.catch_warnings():
        show = warnings.showwarning

        def drop_or_show(message: Any, *rest: Any) -> None:
            if fault := _FAULT.match(str(message)):
                _delete(_entries(folder, f"{fault[1]}-"))
            else:
                show(message, *rest)

        warnings.filterwarnings("always", _FAULT.pattern)
        warnings.showwarning = drop_or_show  # type: ignore[assignment]
        yield


def _entries(folder: Path, prefix: str = "") -> Iterator[Path]:
    """JAX's own, since the folder may hold other things."""
    named = (x for x in folder.glob(f"{prefix}*-cache") if _ENTRY.fullmatch(x.name))
    return (path for path in named if not path.is_dir())


def _delete(paths: Any) -> None:
    for path in list(paths):
        with contextlib.suppress(OSError):
            path.unlink()
