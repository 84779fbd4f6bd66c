"""Optimal tolls on Braess's network, by gradient descent through the equilibrium."""

import jax
import jax.numpy as jnp

import irmjax

jax.config.update("jax_enable_x64", True)

time = irmjax.Affine(constant=[0, 50, 50, 10, 0], slope=[10, 1, 1, 1, 10])
network = irmjax.Network(["s", "s", "a", "a", "b"], ["a", "b", "t", "b", "t"], time)
demand = irmjax.Demand(network, ["s"], ["t"], [6])


def total_time(tolls):
    tolled = network.with_cost(irmjax.Affine(time.constant + tolls, time.slope))
    flow = irmjax.assign(tolled, demand).flow
    return flow @ time(flow)


tolls = jnp.zeros(5)
print(f"total time without tolls: {total_time(tolls):.1f}")
for _ in range(30):
    tolls = jnp.maximum(tolls - 0.3 * jax.grad(total_time)(tolls), 0)
print(f"with tolls {tolls.round(2)}: {total_time(tolls):.1f}")
