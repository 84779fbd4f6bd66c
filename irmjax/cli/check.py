"""`irmjax check`."""

import numpy as np

from irmjax.cli.inputs import read_inputs, require
from irmjax.cli.modelling import build_criteria, build_method, build_problem, build_starts
from irmjax.cli.session import Session
from irmjax.io.faults import Faults


def run(session: Session) -> int:
    s, faults = session.settings, Faults()
    require(s, "network")
    for build in build_method, build_criteria:
        with faults.caught(""):
            build(s)
    with faults.caught(""):
        inputs = read_inputs(s)
        if inputs.demand:
            build_starts(s, build_problem(s, inputs))
    faults.raise_any()

    network, demand = inputs.network, inputs.demand
    print(
        f"network: {sum(label is not None for label in network.link_ids):,} links, {len(network.node_ids):,} nodes"
    )
    if turns := network.turns:
        banned = (~np.asarray(network.layout.allowed)[:, network.n_links :]).any(axis=0).sum()  # type: ignore[union-attr]
        print(
            f"turns: {len(turns):,} at {len({via for _, via, _ in turns}):,} junction(s), {banned:,} with a ban"
        )
    if demand:
        trips = np.asarray(demand.trips)
        unloaded = trips[~np.asarray(demand.pairs.routed)].sum()
        print(
            f"demand: {trips.sum():,.10g} trips in {np.count_nonzero(trips):,} cells between {len(demand.zone_ids):,} zones; {unloaded:,.10g} load no link"
        )
        for kind in network.layout.classes if network.layout else ():
            own = trips[np.asarray(demand.in_class(kind.name))].sum()
            print(f"class {kind.name}: {own:,.10g} trips, at {kind.pce or 1:g} car equivalent(s)")
    for seen in inputs.observations:
        print(
            f"{seen.kind}s: {len(seen.observed):,}, adding up to {np.sum(np.asarray(seen.observed)):,.10g}"
        )
    print(f"no faults, {len(session.notes)} note(s)")
    return 0
