"""Cases with a known matrix, whose prior, network or counts are wrong in a chosen way."""

import numpy as np

import irmjax
from irmjax.numerics.arrays import replaced
from irmjax.synthetic import Case

_FAULTY_SHARE, _FAULTY_FACTORS = 0.1, (0.2, 3.0)
_SAMPLED_SHARE, _CODING_ERROR = 0.1, 0.15


def spoiled(given: Case, kind: str, seed: int) -> tuple[Case, irmjax.Network]:
    """The case as a modeller has it, and the network that its counts came from.

    shared, independent: the prior's errors, as `make_case` draws them.
    survey: the prior is a sample of a tenth of the trips.
    gravity: the prior is a gravity model on the true trip ends.
    miscoded: shared errors, and true link times that are 15% off the coded ones.
    faulty: shared errors, and a tenth of the counts multiplied by 0.2 or 3.
    """
    rng, network, truth = np.random.default_rng([seed, 1]), given.network, given.truth
    if kind == "miscoded":
        assert isinstance(network.cost, irmjax.BPR)
        times = network.cost.free_flow_time * rng.lognormal(0, _CODING_ERROR, network.n_links)
        network = network.with_cost(replaced(network.cost, free_flow_time=times))
    case = irmjax.make_case(network, truth, seed, shared_errors=kind != "independent")
    if kind == "survey":
        sample = rng.poisson(_SAMPLED_SHARE * np.asarray(truth.trips))
        case = case._replace(prior=truth.with_trips(np.maximum(sample, 0.1) / _SAMPLED_SHARE))
    elif kind == "gravity":
        model = irmjax.gravity(truth, irmjax.assign(network, truth).pair_time)
        case = case._replace(prior=model.apply(model.start, network, truth)[1])
    elif kind == "faulty":
        n = len(case.counts.observed)
        factor = np.where(rng.random(n) < _FAULTY_SHARE, rng.choice(_FAULTY_FACTORS, n), 1)
        case = case._replace(counts=case.counts.with_values(case.counts.observed * factor))
    elif kind not in ("shared", "independent", "miscoded"):
        raise SystemExit(f"unknown kind of error: {kind}")
    return case._replace(network=given.network), network
