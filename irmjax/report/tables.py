"""Results as tables: a header and rows for files, and data frames for Python."""

from typing import Any

import numpy as np
import pandas as pd

from irmjax.equilibrium.lower_level import LowerLevel
from irmjax.equilibrium.route_flows import route_flows
from irmjax.equilibrium.usage import Usage
from irmjax.errors import InputError
from irmjax.network.demand import Demand
from irmjax.network.joined import require_matrix
from irmjax.network.matrix import Matrix, cell_table
from irmjax.network.network import Network
from irmjax.status import Status

Rows = list[tuple[Any, ...]]


def demand_frame(demand: Matrix) -> Any:
    """A pandas frame with the columns origin, destination and demand, and any class."""
    require_matrix("demand_frame", demand)
    return _frame(*cell_table(demand, demand=demand.trips))


def flow_frame(network: Network, result: Any) -> Any:
    """A pandas frame of a result's link flows and costs, and each class's vehicles."""
    return _frame(*flow_table(network, result))


def turn_frame(network: Network, result: Any) -> Any:
    """A pandas frame of the vehicles on each of `network.turns`."""
    return _frame(*turn_table(network, result))


def route_frame(
    network: Network,
    demand: Demand,
    *,
    equilibrium: LowerLevel | None = None,
    least_share: float = 1e-9,
    **options: Any,
) -> Any:
    """A pandas frame of the routes in use at equilibrium, with a row for each.

    Its columns are origin, destination, any class, nodes, links, flow in vehicles, cost and unique.
    Under Wardrop's equilibrium the flows are the most likely ones, and `unique` is false where
    other flows would give the same link costs.

    Args:
        least_share: routes with less than this share of their cell's trips are left out.
        options: `gap`, `max_rounds` and `warm_start`, as for `assign`.
    """
    require_matrix("route_frame", demand)
    if not 0 < least_share <= 1:
        raise InputError(f"least_share is {least_share}: it must be above 0 and at most 1")
    usage = Usage.at(network, demand, equilibrium, **options)
    if not usage.solved.converged:
        raise InputError(f"the equilibrium is {Status(int(usage.solved.status)).message}")
    demand = demand.with_trips(usage.demand.trips)
    routes, unique = route_flows(network, demand, usage, least_share)
    (header, cells), trips, rows = cell_table(demand), np.asarray(demand.trips), []
    for (cell, links, share, cost), is_unique in zip(routes, unique, strict=True):
        own = [link for link in links if network.link_ids[link] is not None]
        nodes = [network.from_node[link] for link in own[:1]] + [network.to_node[x] for x in own]
        ids = tuple(network.link_ids[link] for link in own)
        rows.append((*cells[cell], tuple(nodes), ids, share * trips[cell], cost, is_unique))
    return _frame([*header, "nodes", "links", "flow", "cost", "unique"], rows)


def _frame(header: list[str], rows: Rows) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=header)


def flow_table(network: Network, result: Any, **further: Any) -> tuple[list[str], Rows]:
    columns = flow_columns(network, result) | further
    return ["from_node", "to_node", *columns], link_rows(network, *columns.values())


def flow_columns(network: Network, result: Any) -> dict[str, np.ndarray]:
    columns = {x: np.asarray(getattr(result, x)) for x in ("flow", "cost") if hasattr(result, x)}
    columns |= {"cost": shown_costs(network, columns["cost"])} if "cost" in columns else {}
    return columns | _by_class(network, result, slice(network.n_links))


def shown_costs(network: Network, cost: Any) -> np.ndarray:
    """Infinite on closed links."""
    return np.where(network.closed, np.inf, cost)


def turn_table(network: Network, result: Any) -> tuple[list[str], Rows]:
    """Without the turns to and from connectors that a reader added."""
    header, turns = ["from_node", "via_node", "to_node", "from_link", "to_link"], network.turns
    if not turns:
        return [*header, "flow"], []
    total = np.asarray(result.split)[:, network.n_links :].sum(axis=0)
    columns = {"flow": total} | _by_class(network, result, slice(network.n_links, None))
    ids = [(network.link_ids[a], network.link_ids[b]) for a, b in network.turn_links.tolist()]
    values = np.stack(list(columns.values()), axis=1).tolist()
    rows = zip(turns, ids, values, strict=True)
    return [*header, *columns], [(*nodes, *own, *x) for nodes, own, x in rows if None not in own]


def _by_class(network: Network, result: Any, ways: slice) -> dict[str, np.ndarray]:
    names = enumerate(network.class_names)
    return {f"flow_{name}": np.asarray(result.split)[k, ways] for k, name in names}


def link_rows(network: Network, *columns: Any) -> list[tuple[Any, ...]]:
    """End nodes and these columns for the user's links, without connectors that a reader added."""
    rows = zip(
        network.from_node, network.to_node, *(np.asarray(x).tolist() for x in columns), strict=True
    )
    return [row for row, label in zip(rows, network.link_ids, strict=True) if label is not None]
