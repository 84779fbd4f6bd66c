"""Taking a problem on scenarios apart again, to report on each scenario by itself."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from irmjax.equilibrium.scenarios import single_level
from irmjax.network.joined import JoinedDemand, JoinedNetwork, scenario_names
from irmjax.network.labels import Labels
from irmjax.numerics.arrays import indices, replaced
from irmjax.numerics.order import Order
from irmjax.problem.observations import PER_OBSERVATION, Observations
from irmjax.problem.problem import Problem

Positions = Int[np.ndarray, " members"]


class Part(NamedTuple):
    """Scenario number `k` of the `whole`. Its `problem` holds the observations of it alone."""

    name: str
    problem: Problem
    whole: Problem
    k: int

    def own(self, values: Any) -> np.ndarray:
        """Of an array with an entry for each link, or for each cell, of all scenarios."""
        return np.asarray(values).reshape(len(scenario_names(self.whole.network)) or 1, -1)[self.k]

    def of(self, solved: Any) -> Any:
        """Of a result, an equilibrium or traffic."""
        if self.problem is self.whole:
            return solved
        rows = _joined(self.whole)[0].index.split(solved)
        fields: dict[str, Any] = {name: np.asarray(values)[self.k] for name, values in rows.items()}
        values, per_link = getattr(solved, "unknowns", None), np.shape(solved.flow)
        if isinstance(values, dict) and np.shape(values.get("corrections", ())) == per_link:
            fields["unknowns"] = values | {"corrections": self.own(values["corrections"])}
        return replaced(solved, **fields)


def parts_of(whole: Problem) -> list[Part]:
    """A plain problem is its own one part, which has no name."""
    if not scenario_names(whole.network):
        return [Part("", whole, whole, 0)]
    (network, prior), parts = _joined(whole), []
    for k, name in enumerate(network.index.names):
        only = np.arange(prior.n_scenarios) == k
        alone = (
            np.flatnonzero((np.asarray(x.covers) == only).all(axis=1)) for x in whole.observations
        )
        pairs = zip(whole.observations, alone, strict=True)
        sets = [_alone(whole, seen, rows) for seen, rows in pairs if len(rows)]
        problem = Problem(network.scenario(k), prior.scenario(k), sets)
        level = single_level(whole.equilibrium).in_scenario(indices(k))
        parts.append(Part(name, replaced(problem, equilibrium=level), whole, k))
    return parts


def locate(problem: Problem, source: str, members: Positions) -> tuple[Positions, Positions]:
    """Each member's scenario, and its position within that. A plain problem is one scenario."""
    if not isinstance(problem.network, JoinedNetwork):
        return 0 * members, members
    network, prior = _joined(problem)
    on_cells = source in ("demand", "pair_time")
    places = network.index.places(prior.single.n_cells) if on_cells else network.index.flow_places
    found = np.empty(places.size, int)
    found[places.ravel()] = np.arange(places.size)
    return np.divmod(found[members], places.shape[1])


def _joined(problem: Problem) -> tuple[JoinedNetwork, JoinedDemand]:
    assert isinstance(problem.network, JoinedNetwork) and isinstance(problem.prior, JoinedDemand)
    return problem.network, problem.prior


def _alone(whole: Problem, seen: Observations, rows: np.ndarray) -> Observations:
    """These rows, as observations on the plain network."""
    kept, n_links = np.flatnonzero(np.isin(seen.row, rows)), _joined(whole)[0].single.n_links
    link = np.asarray(seen.link)[kept]
    return replaced(
        seen,
        **{
            x: jax.device_put(np.asarray(getattr(seen, x))[rows])
            for x in (*PER_OBSERVATION, "site")
        },
        row=indices(np.searchsorted(rows, np.asarray(seen.row)[kept])),
        member=indices(locate(whole, seen.source, np.asarray(seen.member)[kept])[1]),
        link=indices(np.where(link < 0, -1, link % n_links)),
        order=Order.by(np.asarray(seen.order.rank)[rows]),
        member_order=Order.by(np.asarray(seen.member_order.rank)[kept]),
        names=seen.names and Labels(seen.names[at] for at in rows),
        sample=jax.tree.map(
            lambda x: indices(np.unique(x[rows], return_inverse=True)[1]), seen.sample
        ),
        scenarios=(),
        covers=None,
        place=None,
    )
