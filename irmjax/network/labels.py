"""Users' ids for nodes, zones and links."""

import hashlib
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Int


def plain_ids(values: Iterable[Any]) -> list[Any]:
    """Ids as Python objects. Whole floats become integers, so that 1.0 names the same as 1."""
    listed = values.tolist() if hasattr(values, "tolist") else list(values)
    if set(map(type, listed)) <= {int, str}:  # much quicker, for millions of cells
        return listed
    items = (value.item() if isinstance(value, np.generic) else value for value in listed)
    return [int(x) if isinstance(x, float) and x.is_integer() else x for x in items]


def key_of(*parts: np.ndarray | Sequence[Any]) -> str:
    """A short stand-in for arrays and lists of ids, which can be compared under `jit`."""
    written = (x.tobytes() if isinstance(x, np.ndarray) else repr([*x]).encode() for x in parts)
    return hashlib.sha256(b"|".join(written)).hexdigest()[:12]


class Labels(Sequence[Any]):
    """An immutable list of ids, cheap to hash so that it can be static under `jit`."""

    def __init__(self, ids: Iterable[Hashable]) -> None:
        self._ids = tuple(ids)
        self._position = {label: at for at, label in enumerate(self._ids)}
        self._hash = hash(self._ids)

    def find(self, ids: Iterable[Any]) -> Int[np.ndarray, " n"]:
        """The position of each id, or -1."""
        return np.array([self._position.get(label, -1) for label in plain_ids(ids)], np.int64)

    def at(self, positions: Any) -> list[Any]:
        return np.fromiter(self._ids, object)[np.asarray(positions)].tolist()

    def ranks(self) -> Int[np.ndarray, " n"]:
        """Each id's place in ascending order: numbers first, then the rest as text."""

        def key(at: int) -> tuple[int, Any]:
            label = self._ids[at]
            return (0, label) if isinstance(label, int | float) else (1, str(label))

        return np.argsort(sorted(range(len(self)), key=key))

    def __getitem__(self, at: Any) -> Any:
        return self._ids[at]

    def __len__(self) -> int:
        return len(self._ids)

    def __contains__(self, label: object) -> bool:
        return label in self._position

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Labels) and self._ids == other._ids)

    def __reduce__(self) -> tuple:
        return Labels, (self._ids,)  # the hash of text differs between processes

    def __repr__(self) -> str:
        return f"Labels({len(self)} ids)"
