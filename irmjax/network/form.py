"""What a matrix's file held besides its cells, so that it can be written back whole."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from irmjax.network.labels import Labels


@dataclass(frozen=True)
class Form:
    """The `zones` in the file's order, empty ones too, and TNTP's cost `factors`.

    `names`, such as the matrix's, do not count as a difference: the AM and the PM matrix of one
    file share compiled code, and can be stacked.
    """

    zones: Labels = Labels(())
    factors: tuple[tuple[str, float], ...] = ()
    names: Mapping[str, Any] = field(default_factory=dict, compare=False)
