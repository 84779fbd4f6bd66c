"""A neural network that corrects a prior from its zones' positions, trained on counts alone."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import irmjax

jax.config.update("jax_enable_x64", True)

network, prior = irmjax.city(size=4, zones=6)
place = network.coordinates[network.node_ids.find(prior.zone_ids)] / 3
features = jnp.hstack([place[prior.origin], place[prior.destination]])
# The prior misses growth in the east.
truth = prior.with_trips(prior.trips * (1 + 0.5 * features[:, 0]))
counts = irmjax.assign(network, truth).flow


def loss(model, last):
    trips = prior.trips * jnp.exp(jax.vmap(model)(features))
    solved = irmjax.assign(network, prior.with_trips(trips), warm_start=last)
    return jnp.mean((solved.flow - counts) ** 2 / jnp.maximum(counts, 1)), solved


model = eqx.nn.MLP(4, "scalar", width_size=8, depth=1, activation=jnp.tanh, key=jax.random.key(0))
optimiser = optax.adam(0.02)
state, solved, losses = optimiser.init(eqx.filter(model, eqx.is_array)), None, []
for _ in range(100):
    (value, solved), gradient = eqx.filter_value_and_grad(loss, has_aux=True)(model, solved)
    updates, state = optimiser.update(gradient, state)
    model = eqx.apply_updates(model, updates)
    losses.append(float(value))
print(f"count misfit: {losses[0]:.2f} before training, {losses[-1]:.2f} after")
