"""How much memory a solve needs. The multiples come from runs on cities and on a region."""

from irmjax.limits import require_memory
from irmjax.network.demand import Demand
from irmjax.network.network import Network
from irmjax.network.survey import PIECE
from irmjax.staging.device import on_accelerator

_PROGRAM_BYTES = 5e8
# For each kind of solve: the copies that it holds of the route store, and its bytes for each cell.
_NEEDS = {"assign": (4, 250), "adjust": (5, 850), "estimate": (6, 1300)}
# For each origin and link under logit, and each origin and node in the trees of shortest paths.
_BUSH_BYTES, _TREE_BYTES = 30, 8


def bytes_needed(solve: str, network: Network, demand: Demand, has_bushes: bool = False) -> float:
    own_network, own = getattr(network, "single", network), getattr(demand, "single", demand)
    room, (copies, per_cell) = demand.room, _NEEDS[solve]
    store = 28 * room.routes + 4 * (PIECE + 1) * room.pieces + 32 * room.stretches
    n_trees = len(own.pairs.sources) * (len(own.class_names) or 1)
    bushes = has_bushes * _BUSH_BYTES * n_trees * own_network.n_links
    each = copies * store + per_cell * own.n_cells + bushes
    trees = _TREE_BYTES * n_trees * own_network.graph.n_nodes
    return _PROGRAM_BYTES + demand.n_cells // own.n_cells * each + trees


def require_room(solve: str, network: Network, demand: Demand, has_bushes: bool = False) -> None:
    """An accelerator refuses for itself, when its own memory is short."""
    if not on_accelerator():
        what = f"to {solve}, {demand.n_cells:,} cells on {network.n_links:,} links"
        needed = bytes_needed(solve, network, demand, has_bushes)
        require_memory(what + " under logit" * has_bushes, needed)
