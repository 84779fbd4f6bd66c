"""The folder of compiled code, which is kept below a size."""

import contextlib
import os
from pathlib import Path

_MOST_BYTES = 2**29
PROGRAMS = "programs"


def own_cache() -> Path | None:
    """None without a writable home; then every run compiles."""
    try:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "irmjax"
        cache.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return cache


def trim(folder: Path, most: int = _MOST_BYTES) -> None:
    """Delete the compiled code that was used longest ago, until the rest fits."""
    entries = []
    for path in (*folder.glob("*-cache"), *folder.rglob("*.program")):
        with contextlib.suppress(OSError):  # another run may be trimming too
            found = path.stat()
            entries.append((max(found.st_atime, found.st_mtime), found.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        most -= size
        if most < 0:
            with contextlib.suppress(OSError):
                path.unlink()
