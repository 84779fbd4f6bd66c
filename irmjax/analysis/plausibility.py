"""Signs, at the prior's equilibrium, that the inputs do not belong together."""

from collections.abc import Iterator

import numpy as np

from irmjax.analysis.acceptance import Counted
from irmjax.errors import some_of
from irmjax.network.costs import inner_curve, link_costs, toll_and_distance
from irmjax.network.network import Network, per_link
from irmjax.problem.observations import COUNT_KINDS
from irmjax.problem.samples import ROUTE_KINDS, are_far_off
from irmjax.problem.traffic import Traffic

# A link is overloaded at this many times its capacity. Since a capacity may be just a scale, its
# delay must also be this many times its free time.
_MANY_TIMES, _LARGE_DELAY = 4.0, 20.0
# Counts are out of scale with the prior beyond these factors: all together, and one alone.
_FAR_IN_SUM, _FAR_ALONE = 1.8, 20.0
_NOTHING = 1e-6


def overloads(network: Network, flow: np.ndarray) -> Iterator[str]:
    if (curve := inner_curve(network.cost)) is None:
        return
    capacity = per_link(curve.capacity, network.n_links, "capacity")
    empty, loaded = (np.asarray(link_costs(curve, x)) for x in (0 * flow, flow))
    free_time = empty - np.asarray(toll_and_distance(curve))
    load = flow / np.where(capacity > 0, capacity, np.inf)
    load = np.where((load > _MANY_TIMES) & (loaded - empty > _LARGE_DELAY * free_time), load, 0)
    if load.any():
        yield (
            f"{np.count_nonzero(load):,} link(s) carry over {_MANY_TIMES:g} times their capacity, and "
            f"{network.link_name(int(load.argmax()))} {load.max():.0f} times; if the demand is of a "
            "longer period than the capacities, give --capacity-factor"
        )


def misfits(problem: Counted, prior: Traffic) -> Iterator[str]:
    """Counts that no route passes, and counts far out of scale with the prior's flows."""
    for seen in (x for x in problem.observations if x.kind in (*COUNT_KINDS, *ROUTE_KINDS)):
        modelled, observed = np.asarray(seen.modelled(prior)), np.asarray(seen.observed)
        counted = ~np.asarray(seen.ceiling) & (observed > 0)
        used = np.asarray(seen.totals_in(prior)) > _NOTHING
        if len(unused := np.flatnonzero(counted & ~used).tolist()):
            names = some_of(map(seen.name, unused), len(unused))
            yield f"no route of the prior passes {len(unused):,} {seen.kind}(s), which may stay unmet: {names}"
        if odd := np.flatnonzero(are_far_off(seen, prior)).tolist():
            yield f"{seen.kind}s far out of scale with the rest of their sample: {some_of(map(seen.name, odd), len(odd))}"
        if seen.sample is not None or not (compared := counted & used).any():
            continue
        # The median ratio is that of the good counts, however wild a few others are.
        # Between two middle ratios, the one nearer to 1 is taken.
        ratios = observed[compared] / modelled[compared]
        usual = np.exp(np.median(np.append(np.log(ratios), [0] * (len(ratios) % 2 == 0))))
        low, high = np.sort([observed, usual * modelled], axis=0)
        is_odd = compared & (high > np.median(observed[compared])) & (high > _FAR_ALONE * low)
        others = compared & ~is_odd if (compared & ~is_odd).any() else compared
        ratio = observed[others].sum() / modelled[others].sum()
        if not 1 / _FAR_IN_SUM < ratio < _FAR_IN_SUM:
            yield (
                f"{seen.kind}s add up to {ratio:.3g} times the prior's flows there: are they of one "
                "period and unit, and each of one direction?"
            )
        if odd := np.flatnonzero(is_odd).tolist():
            shown = (f"{seen.name(x)} ({observed[x]:,.6g} against {modelled[x]:,.0f})" for x in odd)
            yield f"{seen.kind}s far out of scale with the prior: {some_of(shown, len(odd))}"
