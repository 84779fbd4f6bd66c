"""A discount on counted links that carry less than their count.

No route uses an empty link, so no derivative says how to fill it, and its count's misfit is a
plateau on which descent methods stay. A discount draws routes onto the link; as it is withdrawn,
the matrix moves to keep them there, or gives the link up where that costs more than it gains.
"""

import equinox as eqx
import jax.numpy as jnp

from irmjax.network.costs import LinkCost, Links
from irmjax.numerics.arrays import Scalar, ratio
from irmjax.problem.problem import Problem


class Subsidised(eqx.Module):
    cost: LinkCost
    threshold: Links
    discount: Scalar

    def __call__(self, flow: Links) -> Links:
        shortfall = ratio(jnp.maximum(self.threshold - flow, 0), self.threshold)
        return self.cost(flow) * (1 - self.discount * shortfall)


def thresholds(problem: Problem) -> Links:
    """The flow below which each link is discounted; zero where no count is its alone."""
    threshold = jnp.zeros(problem.network.n_links)
    for counts in problem.observations:
        if counts.source == "flow":
            alone = counts.totals(jnp.ones_like(threshold)) == 1
            wanted = jnp.where(alone & ~counts.ceiling & ~counts.held_out, counts.observed, 0)
            threshold = threshold.at[counts.member].max(wanted[counts.row])
    return threshold
