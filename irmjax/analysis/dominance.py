"""Whether one observation has decided an answer by itself."""

import jax
import numpy as np

from irmjax.numerics.arrays import replaced
from irmjax.problem.observations import Observations
from irmjax.problem.problem import Problem
from irmjax.problem.traffic import Traffic
from irmjax.staging.closures import called, traced

# Among fewer observations than this, one is bound to lead. Within so many spreads, none has much pull.
_FEWEST, _NEAR = 3, 5.0
# Without a prior term no pull is left at the answer, and then the pulls at the start decide.
_TIE_BREAK = 1e-3


def dominant_observation(problem: Problem, before: Traffic, after: Traffic) -> str | None:
    """A sentence on the observation, if any, that accounts for most of the change from the prior.

    At a minimum, each one's pull times the change of its modelled value is its share of the work
    that was done against the prior.
    """
    leaves, structure = jax.tree.flatten(problem.objective, lambda x: isinstance(x, Observations))
    places = [k for k, leaf in enumerate(leaves) if isinstance(leaf, Observations)]
    sets = [leaves[k] for k in places]
    if sum(np.count_nonzero(~np.asarray(seen.held_out)) for seen in sets) < _FEWEST:
        return None

    def value(offsets: list, traffic: Traffic) -> jax.Array:
        shifted = {k: replaced(leaves[k], offset=x) for k, x in zip(places, offsets, strict=True)}
        return jax.tree.unflatten(structure, (dict(enumerate(leaves)) | shifted).values())(traffic)

    def pulls_and_values(traffic: Traffic) -> tuple[list, list]:
        # An offset is added to a modelled value, so this is the objective's gradient by those.
        pulls = jax.grad(value)([seen.offset for seen in sets], traffic)
        return pulls, [seen.modelled(traffic) for seen in sets]

    both = traced(pulls_and_values, after)
    (first_pull, first), (last_pull, last) = (
        map(np.concatenate, called(both, traffic)) for traffic in (before, after)
    )
    work = np.maximum(np.nan_to_num((last_pull + _TIE_BREAK * first_pull) * (first - last)), 0)
    k = int(work.argmax())
    seen, at = [(seen, at) for seen in sets for at in range(len(seen.observed))][k]
    observed, spread = np.asarray(seen.observed)[at], np.asarray(seen.spread)[at]
    if 2 * work[k] <= work.sum() or abs(first[k] - observed) <= _NEAR * spread:
        return None
    return (
        f"The {seen.kind} “{seen.name(at)}” accounts for {work[k] / work.sum():.0%} of the change from the prior. "
        f"It is {observed:,.6g}, where the prior gives {first[k]:,.6g} and the answer {last[k]:,.6g}. "
        "Check it, or use a robust loss."
    )
