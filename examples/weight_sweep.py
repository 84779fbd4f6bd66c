"""How far should the prior be trusted? A sweep over its weight is one `vmap`."""

import jax
import jax.numpy as jnp

import irmjax

jax.config.update("jax_enable_x64", True)

problem = irmjax.paper_example()
misfit = irmjax.LeastSquares(
    irmjax.link_counts(problem.network, [(1, 2), (1, 3)], [2.0, 2.4], spread=1)
)
distance = irmjax.GaussianPrior(problem.prior)


def solve(weight):
    return irmjax.adjust(problem.with_objective(misfit + weight * distance))


weights = jnp.logspace(-2, 2, 5)
results = jax.jit(jax.vmap(solve))(weights)
for weight, demand in zip(weights, results.demand, strict=True):
    print(f"weight {weight:6g}: demand {demand}")
