"""AequilibraE's bi-conjugate Frank-Wolfe, as a process that prints one JSON line."""

import json
import sys
import time

import numpy as np
import pandas as pd
from aequilibrae.matrix import AequilibraeMatrix
from aequilibrae.paths import Graph, TrafficAssignment, TrafficClass


def solve(path: str, gap: float, threads: int) -> dict[str, object]:
    data = np.load(path)
    links = pd.DataFrame(
        {
            name: data[name]
            for name in ("a_node", "b_node", "time", "capacity", "b", "power", "fixed")
        }
    )
    links["link_id"], links["direction"] = np.arange(1, len(links) + 1), 1
    # It refuses zero times and powers below one; neither change alters a cost that matters.
    links["time"], links["power"] = np.maximum(links["time"], 1e-9), np.maximum(links["power"], 1)
    graph = Graph()
    graph.network = links
    graph.prepare_graph(data["zones"])
    graph.set_graph("time")
    graph.set_blocked_centroid_flows(bool(data["blocked"]))
    matrix = AequilibraeMatrix()
    matrix.create_empty(zones=len(data["zones"]), matrix_names=["trips"], memory_only=True)
    matrix.index[:], matrix.matrices[:, :, 0] = data["zones"], data["trips"]
    matrix.computational_view(["trips"])
    cars = TrafficClass("cars", graph, matrix)
    if links["fixed"].any():
        cars.set_fixed_cost("fixed")
    assignment = TrafficAssignment()
    assignment.set_classes([cars])
    assignment.set_vdf("BPR")
    assignment.set_vdf_parameters({"alpha": "b", "beta": "power"})
    assignment.set_capacity_field("capacity")
    assignment.set_time_field("time")
    assignment.set_algorithm("bfw")
    assignment.set_cores(threads)
    assignment.max_iter, assignment.rgap_target = 5000, gap
    began = time.perf_counter()
    assignment.execute()
    seconds, gaps = time.perf_counter() - began, assignment.report()["rgap"].tolist()
    flow = assignment.results()["trips_ab"].reindex(links["link_id"]).fillna(0)
    # It keeps no clock by iteration, so its curve assumes an even pace.
    return {
        "curve": [(seconds * (i + 1) / len(gaps), gap) for i, gap in enumerate(gaps)],
        "flow": flow.tolist(),
    }


if __name__ == "__main__":
    print("\n" + json.dumps(solve(sys.argv[1], float(sys.argv[2]), int(sys.argv[3]))))
