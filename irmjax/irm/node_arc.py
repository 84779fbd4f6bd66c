"""A problem as the paper formulation sees it: nodes, links and cells all in canonical order."""

import equinox as eqx
import jax.numpy as jnp

from irmjax.network.costs import Links
from irmjax.network.demand import Cells, Demand
from irmjax.network.network import Network
from irmjax.numerics.arrays import Scalar
from irmjax.numerics.cg import Vector
from irmjax.problem.bilevel import Bilevel
from irmjax.problem.demand_unknowns import cell_spread


class NodeArc(eqx.Module):
    """It offers `inputs` and `value` as a `Problem` does, so the paper's functions take either."""

    model: Bilevel

    @property
    def cell_scale(self) -> Cells:
        return cell_spread(self.model.problem.prior.canonical().trips)

    def inputs(self, x: Vector) -> tuple[Network, Demand]:
        network, demand = self.model.assigned_inputs(x)
        return network.canonical(), demand.canonical()

    def response(self, flow: Links, pair_time: Cells) -> Vector:
        return jnp.concatenate([flow, pair_time]) if self.model.with_times else flow

    def value(self, x: Vector, flow: Links, pair_time: Cells) -> Scalar:
        return self.model.F(x, self.response(flow, pair_time))
