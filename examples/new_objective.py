"""A new objective: fit the counts, but keep the mean travel time near 2. No derivative needed."""

import jax
import jax.numpy as jnp

import irmjax

jax.config.update("jax_enable_x64", True)


def mean_time_near_two(traffic):
    mean_time = traffic.demand @ traffic.pair_time / traffic.demand.sum()
    return jnp.log(jnp.cosh(5 * (mean_time - 2)))


problem = irmjax.paper_example()
result = irmjax.adjust(problem.with_objective(problem.objective + mean_time_near_two))
print(irmjax.Status(int(result.status)).message, result.demand, result.pair_time)
