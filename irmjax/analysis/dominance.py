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


def dominant_observation(problem: Problem, before: Traffic, after: Traffic) -> str | None:
    """A sentence on the observation, if any, that accounts for most of the fall in all misfits."""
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
    fall = np.maximum(np.nan_to_num((first_pull + last_pull) / 2 * (first - last)), 0)
    k = int(fall.argmax())
    seen, at = [(seen, at) for seen in sets for at in range(len(seen.observed))][k]
    observed, spread = np.asarray(seen.observed)[at], np.asarray(seen.spread)[at]
    if 2 * fall[k] <= fall.sum() or abs(first[k] - observed) <= _NEAR * spread:
        return None
    return (
        f"The {seen.kind} {seen.name(at)} accounts for {fall[k] / fall.sum():.0%} of the gain in fit. "
        f"It is {observed:,.6g}, where the prior gives {first[k]:,.4g} and the answer {last[k]:,.4g}. "
        "Check it, or use a robust loss."
    )
