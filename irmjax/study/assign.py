"""`irmjax assign`."""

import functools
import time
from typing import Any, NamedTuple

import numpy as np

from irmjax.analysis.plausibility import overloads
from irmjax.equilibrium.assign import METHODS, assign, beckmann
from irmjax.equilibrium.assignment import ROUNDS_PER_UPDATE, share_done
from irmjax.equilibrium.lower_level import Equilibrium
from irmjax.io.faults import note
from irmjax.problem.traffic import Traffic, traffic_at
from irmjax.status import Status
from irmjax.study.config import CommandSettings
from irmjax.study.fit_files import map_files, write_map
from irmjax.study.folders import Folder, folders_of, in_every_folder
from irmjax.study.inputs import Inputs, require
from irmjax.study.job import Job
from irmjax.study.modelling import build_equilibrium
from irmjax.study.output import Output, Results, basic_files
from irmjax.study.reading import read_inputs
from irmjax.study.usage_files import usage_files, write_usage


class AssignOutcome(NamedTuple):
    """`traffic` is that of all periods together, and `each` that of each."""

    equilibrium: Equilibrium
    traffic: Traffic
    each: list[Traffic]
    status: Status
    seconds: tuple[float, float]
    figures: dict[str, Any]


def run(job: Job) -> Results:
    s = job.settings
    require(s, "network", "demand")
    inputs = read_inputs(s)
    job.reserve(in_every_folder(inputs, assign_files(s, inputs)))
    assigned = assign_inputs(job, folders_of(job, inputs), inputs)
    summary = Output(job).summary(assigned.status, assigned.seconds, **assigned.figures)
    return Results(job, summary, assigned.equilibrium)


def assign_files(s: CommandSettings, inputs: Inputs) -> list[str]:
    return [*basic_files(inputs.network), *usage_files(s), *map_files(s, inputs)]


def assign_inputs(job: Job, folders: list[Folder], inputs: Inputs) -> AssignOutcome:
    """Solves, and writes the flows."""
    s = job.settings
    level = build_equilibrium(s, inputs)
    solve = functools.partial(assign, gap=s.gap, method=s.algorithm, equilibrium=level)
    network, demand = inputs.network, inputs.demand
    limit = s.max_iterations or METHODS[s.algorithm][2]
    with job.monitor.phase("compiling", limit, "rounds") as show:
        began, rounds, status = time.perf_counter(), 0, Status.RUNNING
        solved = solve(network, demand, max_rounds=0)
        compiled = time.perf_counter()
        while status == Status.RUNNING:
            # The first round only finds routes, so flows exist from the second.
            more = max(min(ROUNDS_PER_UPDATE, limit - rounds), 2 - rounds)
            solved = solve(network, demand, max_rounds=more, warm_start=solved)
            rounds, status = rounds + int(solved.rounds), Status(int(solved.status))
            if status == Status.MAX_ITERATIONS and rounds < limit:
                status = job.reason_to_stop() or Status.RUNNING
            reached, spent = float(solved.relative_gap), time.perf_counter() - compiled
            left = spent / share_done(reached, s.gap or METHODS[s.algorithm][1]) - spent
            show("assigning", rounds, limit, f"gap {reached:.1e}, about {left:.0f} s left")
        seconds = compiled - began, time.perf_counter() - compiled
    gap, objective = float(solved.relative_gap), float(beckmann(network, solved.flow))
    whole = traffic_at(demand.trips, solved)
    each = list(inputs.scenarios.traffic(solved).values()) if inputs.scenarios else [whole]
    for (own_output, own, _), traffic in zip(folders, each, strict=True):
        own_output.traffic(own.network, own.demand, traffic)
        write_map(own_output, s, own, own, {"model": traffic})
    for doubt in overloads(network, np.asarray(solved.flow)):
        note("the inputs", doubt)
    for own_output, own, _ in folders if status.converged else ():
        write_usage(own_output, s, own, level, own.network, own.demand.trips)
    job.say(
        f"{status.message}\nrelative gap {gap:.2e} after {rounds} rounds; Beckmann objective {objective:.12g}"
    )
    figures = {"objective": objective, "iterations": rounds, "relative_gap": gap}
    return AssignOutcome(solved, whole, each, status, seconds, figures)
