"""Which cells were moved to fit a count: those that changed most, of the ones whose trips pass it."""

import numpy as np
from scipy.sparse.csgraph import dijkstra

from irmjax.equilibrium.logit.logit import Logit
from irmjax.network.costs import link_costs
from irmjax.network.ways import Ways
from irmjax.problem.observations import Observations
from irmjax.problem.problem import Problem
from irmjax.problem.traffic import Traffic

# A route within this share of the cheapest is one of the cheapest.
_TIED = 1e-6
# Changes below this share of a count's largest, or of the cell, are not worth naming.
_OF_LARGEST, _OF_CELL = 0.05, 1e-6
_MOST_NAMED = 3


class Movers:
    """Under Wardrop a cell passes a count if one of its cheapest routes does. Unlike a solver's
    routes, those are unique. Under logit a detour to the count weighs less, as it does there.
    """

    def __init__(self, problem: Problem, after: Traffic) -> None:
        network, prior = problem.network, problem.prior
        level = (
            problem.equilibrium
            if after.unknowns is None
            else problem.equilibrium_at(after.unknowns)
        )
        ways, pairs = Ways(network, prior), prior.canonical_pairs
        self._routing = routing = ways.routing
        self._network, self._cells = network, np.asarray(prior.order.position)
        self._scale = float(level.scale) if isinstance(level, Logit) else None
        change = np.asarray(after.demand) - np.asarray(prior.trips)
        self._change = np.where(np.abs(change) > _OF_CELL * np.asarray(prior.trips), change, 0)

        cost = after.cost
        if level.is_variant:
            inputs = problem.inputs(after.demand if after.unknowns is None else after.unknowns)
            cost = link_costs(level.perceived(inputs[0].cost), after.flow)
        self._cost = np.asarray(cost)[np.asarray(network.order.position)][None]
        if network.layout is not None:
            self._cost = np.asarray(routing.on_arcs(ways.links_in(cost) + ways.fixed_costs()))
        usable = np.asarray(routing.usable)
        self._graphs = [routing.graph.adjacency(*x) for x in zip(self._cost, usable, strict=True)]
        sources, sinks = np.asarray(pairs.sources), np.asarray(pairs.sinks)
        rows = np.asarray(pairs.source_row), np.asarray(pairs.sink_row)
        self._source, self._sink = sources[rows[0]], sinks[rows[1]]
        self._layer = 0 * rows[0] if pairs.layer is None else np.asarray(pairs.layer)
        least = [[dijkstra(graph, indices=x)[sinks] for x in sources] for graph in self._graphs]
        self._least = np.array(least)[self._layer, *rows]

    def of(self, seen: Observations, at: int) -> list[tuple[int, float]]:
        """Cells and their changes in trips, for one count."""
        members = np.asarray(seen.member)[np.asarray(seen.row) == at]
        detour = np.full(len(self._cells), np.inf)
        for layer, arc in self._arcs(members):
            detour = np.minimum(detour, self._cost_by(layer, arc) - self._least)
        if self._scale is None:
            weight = detour <= _TIED * self._least
        else:
            weight = np.exp(-self._scale * np.maximum(detour, 0))
        effect = weight * np.abs(self._change[self._cells])
        largest = np.argsort(-effect, kind="stable")[:_MOST_NAMED]
        cells = self._cells[largest[effect[largest] > _OF_LARGEST * effect.max()]]
        return list(zip(cells.tolist(), self._change[cells].tolist(), strict=True))

    def _arcs(self, members: np.ndarray) -> np.ndarray:
        """(class, arc) of whatever these entries of the flows count."""
        network, routing = self._network, self._routing
        flows = np.zeros(network.n_flows, bool)
        flows[np.asarray(network.flow_order.rank)[members]] = True
        counted = np.zeros((len(self._graphs), routing.n_ways + 1), bool)
        if network.layout is not None:
            counted[:, :-1] = flows[network.n_links :].reshape(len(counted), -1)
        counted[:, : network.n_links] |= flows[: network.n_links]
        on_arcs = counted[:, np.asarray(routing.link)] | counted[:, np.asarray(routing.turn)]
        return np.argwhere(on_arcs & np.asarray(routing.usable))

    def _cost_by(self, layer: int, arc: int) -> np.ndarray:
        """Of each cell's cheapest route over this arc."""
        graph, roads = self._routing.graph, self._graphs[layer]
        before = dijkstra(roads.T, indices=np.asarray(graph.tail)[arc])[self._source]
        beyond = dijkstra(roads, indices=np.asarray(graph.head)[arc])[self._sink]
        return np.where(self._layer == layer, before + self._cost[layer, arc] + beyond, np.inf)
