"""What probes and number plates add to counts, for `estimate` and for an oracle."""

import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

import irmjax
from experiments.ablation import answers
from experiments.common import CASES_HELP, Table, cases, configure, rmse
from irmjax.estimation.model_space import ModelSpace, fixed_choices
from irmjax.synthetic import Case

_RATE, _RATE_SPREAD, _PLATE_SITES = 0.02, 0.3, 20
# The errors that `make_case` gives the prior.
_CELL, _ZONE, _OVERALL = 0.2, 0.15, 0.12

Cells = Float[np.ndarray, " cells"]


def draw_probes(case: Case, rng: np.random.Generator) -> Cells:
    rate = _RATE * rng.lognormal(-(_RATE_SPREAD**2) / 2, _RATE_SPREAD, len(case.truth.zone_ids))
    travels = np.asarray(case.truth.pairs.routed)
    return rng.poisson(travels * rate[case.truth.origin] * np.asarray(case.truth.trips))


def as_listed(case: Case, probes: Cells) -> irmjax.Observations:
    """Only the cells in which a probe was seen."""
    ends = (
        np.array(list(x))[probes > 0] for x in (case.prior.origin_ids, case.prior.destination_ids)
    )
    return irmjax.probes(case.prior, next(ends), next(ends), probes[probes > 0])


def draw_plates(case: Case, rng: np.random.Generator) -> irmjax.Observations:
    """Between counted links, of which the busy ones are likelier to have a camera."""
    counts = np.asarray(case.counts.observed)[np.asarray(case.counts.row)]
    links = rng.choice(case.counts.member, _PLATE_SITES, replace=False, p=counts / counts.sum())
    first, second = zip(
        *itertools.permutations([case.network.link_ids[x] for x in links], 2), strict=True
    )
    plates = irmjax.passages(case.network, first, second, 1)
    return plates.with_values(rng.poisson(plates.totals_at(case.network, case.truth)))


def by_oracle(case: Case, probes: Cells) -> tuple[Cells, Cells]:
    """The best linear estimates without and with the probes, from the true routes and error model."""
    prior, truth = np.asarray(case.prior.trips), case.truth
    origin, destination = (
        np.equal.outer(x, x) for x in map(np.asarray, (truth.origin, truth.destination))
    )
    errors = _CELL**2 * np.eye(len(prior)) + _ZONE**2 * (1.0 * origin + destination) + _OVERALL**2

    cell = {x: k for k, x in enumerate(zip(truth.origin_ids, truth.destination_ids, strict=True))}
    flows = np.zeros((case.network.n_links, len(prior)))
    for route in irmjax.route_frame(case.network, truth, least_share=1e-6).itertuples():
        flows[case.network.link_ids.find(route.links), cell[route.origin, route.destination]] += (
            route.flow
        )
    on_counts = np.zeros((len(case.counts.observed), len(prior)))
    np.add.at(on_counts, np.asarray(case.counts.row), flows[np.asarray(case.counts.member)])
    on_counts *= prior / np.maximum(truth.trips, 1e-100)
    expected = on_counts.sum(axis=1)
    noise = np.diag(np.maximum(expected, 1))
    gain = errors @ on_counts.T @ np.linalg.inv(on_counts @ errors @ on_counts.T + noise)
    mean, left = (
        gain @ (np.asarray(case.counts.observed) - expected),
        errors - gain @ on_counts @ errors,
    )

    sampled = _RATE * prior * np.asarray(truth.pairs.routed)
    covariance = np.outer(sampled, sampled) * (left + _RATE_SPREAD**2 * origin)
    covariance += np.diag(np.maximum(sampled, 1e-9))
    further = left @ (sampled * np.linalg.solve(covariance, probes - sampled * (1 + mean)))
    return prior * (1 + mean), prior * (1 + mean + further)


def matrices(case: Case, seed: int) -> Iterator[Cells]:
    rng = np.random.default_rng([seed, 2])
    probes, plates = draw_probes(case, rng), draw_plates(case, rng)
    yield from by_oracle(case, probes)
    for further in [], [as_listed(case, probes)], [plates]:
        problem = irmjax.Problem(case.network, case.prior, [case.counts, *further])
        space = ModelSpace(problem, fixed_choices(None, None, {}))
        yield np.asarray(next(answers(space, space.evidence, ["estimate"]))[1].demand)


def errors_in_cells(case: Case, seed: int) -> list[float]:
    """As shares of the prior's."""
    truth = np.asarray(case.truth.trips)
    return [rmse(x - truth) / rmse(case.prior.trips - truth) for x in matrices(case, seed)]


def main() -> None:
    config = configure("samples", __doc__, cases=CASES_HELP)
    header = "Oracle", "with probes", "`estimate`", "with probes", "with plates"
    table = Table(config.out / "samples.md", "Network", *header)
    for name, given in cases(config):
        drawn = {x: irmjax.make_case(given.network, given.truth, x) for x in config.seeds}
        table.add(name, *np.mean([errors_in_cells(x, seed) for seed, x in drawn.items()], axis=0))


if __name__ == "__main__":
    main()
