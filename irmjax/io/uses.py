"""Which classes a list of allowed uses admits, with GMNS's tables of uses and of their groups."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool

from irmjax.errors import some_of
from irmjax.io.faults import Faults, note
from irmjax.io.table import Table, read_table
from irmjax.io.values import is_blank, parse_id
from irmjax.network.classes import ALL, VehicleClass
from irmjax.numerics.arrays import replaced

Words = frozenset[str]

USE_FILES = "use_definition.csv", "use_group.csv"
# Any of these admits general traffic.
_GENERAL: Words = frozenset("auto a car cars sov vehicle drive p passenger".split())  # noqa: SIM905


def words_in(cell: Any) -> Words:
    text = "" if is_blank(cell) else str(parse_id(cell)).lower()
    return frozenset(re.split(r"[\s,;|]+", text)) - {""}


class Uses:
    """For the `classes`, or without any for general traffic, given the words that links name."""

    def __init__(
        self,
        table: Table,
        classes: Sequence[VehicleClass],
        faults: Faults,
        folder: Path | None = None,
    ) -> None:
        self._groups, pce = _definitions(folder, faults) if folder else ({}, {})
        cells = [*table.cells("allowed_uses"), *table.cells("barred")]
        named = Words().union(*map(words_in, set(cells)))
        known = named.union(pce, self._groups, *self._groups.values())
        self._words = [_words_of(kind, known, table) for kind in classes] or [_GENERAL]
        self.classes = [_with_pce(kind, pce, folder) for kind in classes]
        self._named = [own | {x.name.lower()} for own, x in zip(self._words, classes, strict=False)]
        if classes and (unused := self._unused(named)):
            listed = some_of(unused, len(unused))
            note(table.source, f"these uses belong to no class: {listed}")

    def admitted(self, cells: Iterable[Any]) -> Bool[np.ndarray, "rows classes"]:
        """By each list of allowed uses. A blank one admits all."""
        cells = list(cells)
        by_cell = {cell: self._matches(words_in(cell) or {ALL}, self._words) for cell in set(cells)}
        return np.array([by_cell[cell] for cell in cells], bool).reshape(-1, len(self._words))

    def barred_on(self, table: Table) -> Bool[np.ndarray, "links classes"]:
        """By the table's `allowed_uses`, and by its list of classes or uses that are `barred`."""
        barred = ~self.admitted(table.cells("allowed_uses"))
        if self.classes and "barred" in table:
            barred |= [self._matches(words_in(cell), self._named) for cell in table.cells("barred")]
        for kind, links in zip(self.classes, barred.sum(axis=0).tolist(), strict=False):
            if links:
                note(table.source, f"class {kind.name} is barred from {links:,} link(s)")
        return barred

    def _matches(self, words: Iterable[str], wanted: list[Words]) -> list[bool]:
        listed = self._with_members(words)

        def holds(use: str) -> bool:
            """A group is admitted by its name, or if every member is."""
            leaves = self._with_members([use]) - self._groups.keys()
            return use in listed or (bool(leaves) and leaves <= listed)

        everything = ALL in listed and ALL not in self._groups
        return [everything or any(map(holds, own)) for own in wanted]

    def _with_members(self, words: Iterable[str]) -> set[str]:
        found, waiting = set(), list(words)
        while waiting:
            if (word := waiting.pop()) not in found:
                found.add(word)
                waiting += self._groups.get(word, ())
        return found

    def _unused(self, named: Words) -> list[str]:
        return sorted(word for word in named if not any(self._matches([word], self._named)))


def _words_of(kind: VehicleClass, known: Words, table: Table) -> Words:
    name = kind.name.lower()
    if kind.uses is not None:
        if unknown := sorted(set(kind.uses) - known):
            note(table.source, f"class {kind.name}: no link names the use {', '.join(unknown)}")
        return Words(kind.uses)
    if name in known and name not in _GENERAL:
        return Words([name])
    if "allowed_uses" in table and name not in _GENERAL:
        note(
            table.source,
            f"class {kind.name} is no use that the file knows, so it goes where cars may; set its `uses`",
        )
    return _GENERAL


def _with_pce(kind: VehicleClass, pce: dict[str, float], folder: Path | None) -> VehicleClass:
    defined = {pce[use] for use in kind.uses or [kind.name.lower()] if pce.get(use, 0) > 0}
    if kind.pce is None and defined - {1.0}:
        used = defined.pop() if len(defined) == 1 else 1.0
        why = "its uses differ in pce, so 1 is used" if defined else f"its pce is {used:g}"
        note(Path(folder or "") / USE_FILES[0], f"class {kind.name}: {why}")
        kind = replaced(kind, pce=used)
    return replaced(kind, uses=None)


def _definitions(folder: Path, faults: Faults) -> tuple[dict[str, Words], dict[str, float]]:
    """The members of each group, and the car equivalents of each use."""
    groups, pce = {}, {}
    if (path := folder / USE_FILES[0]).exists():
        table = read_table(path, {"use": ["use"], "pce": ["pce"]}, [["use"]], faults)
        uses = (str(use).lower() for use in table.ids("use"))
        pce = dict(zip(uses, table.numbers("pce").tolist(), strict=True))
    if (path := folder / USE_FILES[1]).exists():
        columns = {"group": ["use_group"], "uses": ["uses"]}
        table = read_table(path, columns, [list(columns)], faults)
        names = (str(group).lower() for group in table.ids("group"))
        groups = dict(zip(names, map(words_in, table.cells("uses")), strict=True))
    return groups, pce
