"""Traffic as a linear function of the errors, around the prior.

The misfits are r = A e + B θ + ε, for the cells' relative errors e, the cost corrections θ and the
noise ε. Observations, cells and links are all in canonical order here. A is stored only
for the cells of a `StandIn`.

With scenarios, a row depends only on the cells and links of those that it covers. So A and B are
stored as parts: one for each row and each scenario that it covers.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import zip_longest
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy.sparse import block_diag, csr_array, hstack
from scipy.sparse.linalg import LinearOperator

from irmjax.analysis.linear_model import LinearModel, linear_model_at
from irmjax.analysis.posterior import Factored, Square
from irmjax.equilibrium.assign import assign
from irmjax.estimation.evidence import Evidence, Values
from irmjax.estimation.parallel import in_batches
from irmjax.estimation.stand_in import StandIn
from irmjax.network.costs import Surcharged
from irmjax.network.joined import scenario_names
from irmjax.network.ways import parted
from irmjax.numerics.arrays import floats, replaced
from irmjax.problem.apart import locate
from irmjax.problem.error_prior import variance
from irmjax.problem.observations import Observations
from irmjax.problem.problem import Problem
from irmjax.problem.response import Inputs
from irmjax.problem.spreads import ErrorComponent, Spreads
from irmjax.problem.traffic import Traffic
from irmjax.staging.stages import compiled

_COLUMNS_AT_ONCE = 8192
# A loading's sweeps cost less for each column of a wide batch. Wardrop's solves gain nothing.
_SMOOTH_BATCH, _WARDROP_BATCH = 32, 8
_LOGIT_GAP = 1e-5
# The sensitivities only weigh counts against each other, so rough ones do.
_SMOOTH_TOLERANCE, _WARDROP_TOLERANCE = 0.1, 1e-2

# A source of observations, such as "flow", and positions in it.
Members = tuple[str, np.ndarray]


class Linearised:
    """For these `rows` of the evidence, under logit route choice or else Wardrop's.

    Attributes:
        by_cells, by_costs: the parts of A and B, in the order of their `scenario`.
        row_sums: the matrix that adds parts up to rows.
        modelled: each row's value at the prior.
    """

    def __init__(
        self,
        stand_in: StandIn,
        logit_scale: float | None,
        evidence: Evidence,
        rows: np.ndarray,
        watch: Callable[[int, int], None],
    ) -> None:
        self.baseline, self.rows, self._stand_in = stand_in.baseline, rows, stand_in
        prior, network = stand_in.demand, stand_in.network
        cells, links = (np.asarray(x.order.position) for x in (prior, network))
        self._trips = np.asarray(prior.trips)[cells]
        parts = _parts(self.baseline.given, [evidence.listed[at] for at in evidence.first[rows]])
        self.n_scenarios = n = len(parts)
        self.scenario = np.repeat(np.arange(n), [*map(len, parts)])
        self._first = np.searchsorted(self.scenario, np.arange(n + 1))
        row = [row for own in parts for row in own]
        self.row_sums = csr_array((np.ones(len(row)), (row, np.arange(len(row)))))
        # Single precision halves what is by far the largest array.
        self.by_cells = np.empty((len(row), len(cells) // n), np.float32)
        self.by_costs = np.empty((len(row), len(links) // n), np.float32)

        watch(0, len(rows))
        level, solved = stand_in.level(logit_scale), stand_in.equilibrium
        if logit_scale is not None:
            # Zero corrections change nothing, and let the solve use the same compiled assignment.
            network = network.with_cost(Surcharged(network.cost, floats(np.zeros(len(links)))))
            solved = assign(network, prior, equilibrium=level, gap=_LOGIT_GAP)
        with_times = any(seen.source == "pair_time" for seen in evidence.sets)
        self.model = linear_model_at(level, network, prior, solved, with_times)
        traffic = replaced(
            stand_in.in_full(self.model.at), route_sums=self.baseline.traffic.route_sums
        )
        self.modelled = evidence.modelled(traffic)[rows]
        # The scenarios are independent, so one gradient holds a part of each.
        together = zip_longest(*(own.values() for own in parts))
        sums = [[self._among_kept(*x) for x in listed if x] for listed in together]
        for k, (by_trips, by_cost) in enumerate(_gradients(self.model, sums, watch)):
            has_part = k < np.diff(self._first)
            at = self._first[:-1][has_part] + k
            self.by_cells[at] = (self._trips * by_trips[cells]).reshape(n, -1)[has_part]
            self.by_costs[at] = by_cost[links].reshape(n, -1)[has_part]

    def covariances(self) -> tuple[dict[str, Square], dict[str, Square]]:
        """What one unit of each error of cells or costs gives the rows: within scenarios, and between."""
        found: dict[str, Square] = {}
        kept, (of_cells, of_links) = self._stand_in.kept, self._stand_in.components
        of_cells = [
            x._replace(loading=x.loading[kept], group=None if x.group is None else x.group[kept])
            for x in of_cells
        ]
        for table, components in (self.by_cells, of_cells), (self.by_costs, of_links):
            for x in components:
                found[x.name] = found.get(x.name, 0) + _gram(table, x, self.scenario)
        if self.n_scenarios == 1:
            return found, {}
        same, sums = self.scenario[:, None] == self.scenario, self.row_sums
        within, between = (
            {name: sums @ (sums @ (mask * x)).T for name, x in found.items()}
            for mask in (same, ~same)
        )
        return within, between

    def operator(self) -> LinearOperator:
        """[A B], whose products stay in single precision."""
        single, n = partial(np.asarray, dtype=np.float32), self.n_scenarios
        tables = [np.split(x, self._first[1:-1]) for x in (self.by_cells, self.by_costs)]
        kept, n_cells = self._stand_in.kept, self.baseline.prior.n_cells
        columns = np.append(kept, n_cells + np.arange(n * self.by_costs.shape[1]))

        def effect(errors: np.ndarray) -> Values:
            of_cells, of_costs = np.split(single(errors[columns]), [len(kept)])
            each = zip(*tables, of_cells.reshape(n, -1), of_costs.reshape(n, -1), strict=True)
            return self.row_sums @ np.concatenate([A @ e + B @ theta for A, B, e, theta in each])

        def transposed(weights: np.ndarray) -> np.ndarray:
            each = np.split(single(self.row_sums.T @ weights), self._first[1:-1])
            products = [w.T @ x for table in tables for w, x in zip(each, table, strict=True)]
            found = np.zeros((*weights.shape[1:], columns[-1] + 1), np.float32)
            found[..., columns] = np.concatenate(products, axis=-1)
            return found.T

        shape = len(self.rows), columns[-1] + 1
        return LinearOperator(shape, effect, transposed, rmatmat=transposed, dtype=float)

    def prior_covariance(self, spreads: Mapping[str, float]) -> Factored:
        """Of e and θ, laid end to end."""
        own, shared = [], []
        for components in self._stand_in.components:
            scaled = [part for component in components for part in component.independent(spreads)]
            own.append(np.sqrt(sum(x.loading**2 for x in scaled if x.group is None)))
            shared.append(hstack([_by_group(x) for x in scaled if x.group is not None]))
        return Factored(np.concatenate(own), block_diag(shared, "csr"))

    def own_variance_left_out(self, spreads: Spreads) -> Float[np.ndarray, " cells"]:
        """What each cell's variance has beyond that of `prior_covariance`."""
        whole, thinned = self.baseline.components, self._stand_in.components
        return variance(whole.cells, spreads) - variance(thinned.cells, spreads)

    def flow_changes(
        self, errors: Callable[[int], np.ndarray], size: int, watch: Callable[[int, int], None]
    ) -> Float[np.ndarray, "size links"]:
        """The change of flows for each `errors(k)`, of e and θ, in the user's order of links."""
        cells, links = (np.asarray(x.order.rank) for x in (self.model.demand, self.model.network))

        def change(k: int) -> tuple[np.ndarray, np.ndarray]:
            of_cells, of_costs = np.split(errors(k), [self.baseline.prior.n_cells])
            return (self._trips * of_cells[self._stand_in.kept])[cells], of_costs[links]

        def batch(at: np.ndarray) -> np.ndarray:
            trips, cost = map(np.stack, zip(*map(change, at), strict=True))
            return np.asarray(_pushed(self.model, trips, cost))

        return np.stack([*in_batches(batch, size, _batch_size(self.model), watch)])

    def _among_kept(self, source: str, members: np.ndarray) -> Members:
        if source in ("flow", "cost"):
            return source, members
        return source, np.flatnonzero(np.isin(self._stand_in.listed, members))


def _gradients(
    model: LinearModel, sums: list[list[Members]], watch: Callable[[int, int], None]
) -> Iterator[tuple[Float[np.ndarray, " cells"], Float[np.ndarray, " links"]]]:
    """For each list of members, the gradient of their sum by trips and by link costs."""
    network, n_cells = model.network, model.demand.n_cells
    sizes = {"flow": network.n_flows, "cost": network.n_links, "demand": n_cells}
    sizes["pair_time"] = n_cells if model.with_times else 0

    def batch(at: np.ndarray) -> Iterator[tuple]:
        weights = {source: np.zeros((len(at), size)) for source, size in sizes.items()}
        for k, listed in enumerate(sums[i] for i in at):
            for source, members in listed:
                weights[source][k, members] = 1
        return zip(*map(np.asarray, _pulled(model, weights)), strict=True)

    return in_batches(batch, len(sums), _batch_size(model), watch)


@compiled
def _pulled(model: LinearModel, batch: dict[str, np.ndarray]) -> Inputs:
    def pull(by: dict[str, Array]) -> Inputs:
        flow, split = parted(model.network, by["flow"])
        gradient = Traffic(by["demand"], flow, by["cost"], by["pair_time"], split=split)
        return model.pull_to_inputs(gradient, _tolerance(model))

    return _mapped(model, pull, batch)


@compiled
def _pushed(model: LinearModel, trips: np.ndarray, cost: np.ndarray) -> Array:
    push = partial(model.push_inputs, tolerance=_tolerance(model) / 3)
    return _mapped(model, lambda change: push(*change).flow, (trips, cost))


def _tolerance(model: LinearModel) -> float:
    return _SMOOTH_TOLERANCE if model.level.smooth else _WARDROP_TOLERANCE


def _batch_size(model: LinearModel) -> int:
    return _SMOOTH_BATCH if model.level.smooth else _WARDROP_BATCH


def _mapped(model: LinearModel, function: Callable, batch: Any) -> Any:
    """A loading's sweeps gain from a batch. Wardrop's solves differ too much in length."""
    return jax.vmap(function)(batch) if model.level.smooth else jax.lax.map(function, batch)


def _parts(problem: Problem, listed: list[tuple[Observations, int]]) -> list[dict[int, Members]]:
    """For each scenario, the members there of each row that has any."""
    parts: list[dict[int, Members]] = [{} for _ in scenario_names(problem.network) or [None]]
    sets = {id(seen): seen for seen, _ in listed}
    located = {key: locate(problem, x.source, np.asarray(x.member))[0] for key, x in sets.items()}
    for row, (seen, at) in enumerate(listed):
        own = np.asarray(seen.row) == at
        members, scenario = np.asarray(seen.member)[own], located[id(seen)][own]
        for k in np.unique(scenario) if len(members) else [0]:
            parts[k][row] = seen.source, members[scenario == k]
    return parts


def _by_group(component: ErrorComponent) -> csr_array:
    """A column for each shared draw."""
    return csr_array((component.loading, (np.arange(len(component.loading)), component.group)))


def _gram(rows: np.ndarray, component: ErrorComponent, scenario: np.ndarray) -> Square:
    """As if all scenarios had the same draws."""
    size = rows.shape[1]
    loading = component.loading.reshape(component.n_scenarios, size).astype(np.float32)
    parts = [slice(at, at + _COLUMNS_AT_ONCE) for at in range(0, size, _COLUMNS_AT_ONCE)]
    blocks = (rows[:, part] * loading[scenario, part] for part in parts)
    if component.group is None:
        return sum((block @ block.T).astype(float) for block in blocks)  # type: ignore[return-value]
    draws = _by_group(ErrorComponent(component.name, np.ones(size), component.group[:size]))
    by_draw = sum(block @ draws[part] for block, part in zip(blocks, parts, strict=True))
    return by_draw @ by_draw.T  # type: ignore[union-attr]
