"""From settings and inputs to a problem, a method and starting points."""

import dataclasses
from itertools import chain
from typing import Any

import equinox as eqx
import numpy as np

from irmjax.analysis.acceptance import Criteria
from irmjax.baselines.spiess import Spiess
from irmjax.equilibrium.logit.logit import Logit
from irmjax.equilibrium.lower_level import LowerLevel
from irmjax.equilibrium.wardrop.wardrop import Wardrop
from irmjax.errors import InputError
from irmjax.estimation.model import Baseline, Doubt, Factor, Model, as_factor
from irmjax.io.faults import Faults
from irmjax.io.observations.counts import KINDS
from irmjax.irm.interior.formulation import Interior
from irmjax.irm.method import IRM
from irmjax.irm.paper import Paper
from irmjax.irm.reduced import Reduced
from irmjax.network.demand import Demand
from irmjax.numerics.arrays import floats
from irmjax.problem.constraints import Constraint, fixed_total, fixed_trip_ends
from irmjax.problem.method import Method
from irmjax.problem.misfits import Huber, LeastSquares, Poisson, Robust, SmoothL1
from irmjax.problem.observations import COUNT_KINDS, Observations, with_whole_labels
from irmjax.problem.priors import CorrelatedPrior, Entropy, GaussianPrior, LognormalPrior
from irmjax.problem.problem import Problem, paper_objective
from irmjax.problem.spreads import Spreads, check_spreads
from irmjax.problem.terms import Sum, Term
from irmjax.problem.ties import level_for_counts
from irmjax.run.adjust import random_starts
from irmjax.settings.validation import known_key, numbers_only
from irmjax.strategies.discount import Discounted
from irmjax.strategies.restarts import Restarted
from irmjax.study.config import CommandSettings
from irmjax.study.inputs import Inputs, require
from irmjax.study.periods import period_settings
from irmjax.study.reading import read_inputs
from irmjax.study.resuming import HOLD_OUT_BY

# Each term of a config's [[objective]], with its constructor and parameters.
_MISFITS: dict[str, Any] = {
    "least-squares": (LeastSquares, []),
    "poisson": (Poisson, []),
    "robust": (Robust, ["threshold"]),
    "huber": (Huber, ["threshold"]),
    "smooth-l1": (SmoothL1, ["width"]),
}
_PRIORS: dict[str, Any] = {
    "gaussian": (GaussianPrior, ["relative", "least"]),
    "correlated": (CorrelatedPrior, ["cell", "origin", "destination", "overall", "least"]),
    "entropy": (Entropy, []),
    "lognormal": (LognormalPrior, ["spread"]),
}
_TERMS = _MISFITS | _PRIORS | {"paper": (paper_objective, ["eta1", "eta2"])}
_WHOLE_NUMBERS = """max_iterations inner_steps projection_steps restarts bundle_size secants cg_passes
cg_steps cg_products samples""".split()
_FORMULATIONS: dict[str, Any] = {"reduced": Reduced, "interior": Interior, "paper": Paper}
_SWITCHES = "exact_search", "dense"


def build_equilibrium(s: CommandSettings, inputs: Inputs) -> LowerLevel:
    _check_route_choice(s)
    if s.equilibrium == "logit" and s.command != "check":  # its routes take an assignment
        return Logit(inputs.network, inputs.demand, s.logit_scale)
    return level_for_counts(Wardrop(), inputs.network, inputs.demand, inputs.observations)


def _check_route_choice(s: CommandSettings) -> None:
    if (s.equilibrium == "logit") != (s.logit_scale is not None):
        raise InputError(
            "--equilibrium logit and --logit-scale go together. The scale is per unit of cost: "
            "for costs in minutes, try 2"
        )


def given_problem(s: CommandSettings, inputs: Inputs, hold_out_by: str = HOLD_OUT_BY) -> Problem:
    """The observations, limits and constraints, under the default objective."""
    return _limited(s, inputs, _observations(s, inputs, hold_out_by), Wardrop())


def read_problem(s: CommandSettings) -> Problem:
    require(s, "network", "demand", "counts")
    return build_problem(s, read_inputs(s))


def build_problem(s: CommandSettings, inputs: Inputs, hold_out_by: str = HOLD_OUT_BY) -> Problem:
    if s.spreads is not None:
        given, model, faults = given_problem(s, inputs, hold_out_by), stated_model(s), Faults()
        if s.command == "check":  # a logit's routes take an assignment
            model = dataclasses.replace(model, logit_scale=None)
        with faults.caught(s.origin):
            return Baseline(given, model.prior_factor, model.pooled_sizes).problem(model)
        faults.raise_any()
    if s.doubted or _prior_factor(s) != 1:
        stray = "[[doubted]]" if s.doubted else "prior_factor"
        raise InputError(f"{s.origin}: {stray} goes with [spreads]")
    sets = _observations(s, inputs, hold_out_by)
    terms = [
        term
        for at, entry in enumerate(s.objective or _terms_from_flags(s, sets), 1)
        for term in _terms(entry, f"{s.origin}: objective term {at}: ", inputs.demand, sets)
    ]
    problem = _limited(s, inputs, Sum(tuple(terms)), build_equilibrium(s, inputs))
    if unused := {seen.kind for seen in sets} - {seen.kind for seen in problem.observations}:
        raise InputError(
            f"{s.origin}: no objective term uses the observations of kind: {', '.join(sorted(unused))}"
        )
    return problem


def _limited(s: CommandSettings, inputs: Inputs, objective: Any, level: LowerLevel) -> Problem:
    return Problem(
        inputs.network,
        inputs.demand,
        objective,
        lower_factor=s.lower_factor,
        upper_factor=np.inf if s.upper_factor is None else s.upper_factor,
        equilibrium=level,
        constraints=_constraints(s.fixed, inputs.demand),
        **inputs.bounds,
    )


def given_spreads(s: CommandSettings) -> dict[str, float]:
    faults = Faults()
    with faults.caught(s.config or "--spreads"):
        check_spreads(s.spreads or {})
    faults.raise_any()
    return s.spreads or {}


def stated_model(s: CommandSettings) -> Model:
    _check_route_choice(s)
    if rivals := sorted(s.given & {"objective", "loss", "prior", "prior_spread", "least_spread"}):
        raise InputError(f"spreads state the whole objective, so drop: {', '.join(rivals)}")
    return Model(
        s.logit_scale,
        Spreads(**given_spreads(s)),
        tuple(Doubt(**dict(entry)) for entry in s.doubted),
        _prior_factor(s),
        independent_repeats=s.independent_repeats,
        pooled_sizes=s.pooled_sizes,
    )


def _prior_factor(s: CommandSettings) -> Factor:
    return as_factor([own.prior_factor for own in [*period_settings(s).values()] or [s]])


def _observations(s: CommandSettings, inputs: Inputs, hold_out_by: str) -> list[Observations]:
    sets = [
        eqx.tree_at(lambda o: o.spread, seen, floats(s.count_spread * np.asarray(seen.spread)))
        for seen in inputs.observations
    ]
    drawn = [_held_out(s, seen, hold_out_by) if seen.kind in COUNT_KINDS else seen for seen in sets]
    sets = with_whole_labels(sets, drawn) if hold_out_by == HOLD_OUT_BY else drawn
    if sets and all(np.all(seen.held_out) for seen in sets):
        raise InputError(f"{s.counts}: no usable count: every one is held out")
    return sets


def _held_out(s: CommandSettings, counts: Observations, by: str) -> Observations:
    """Runs that began under checkpoint versions 1 and 2 drew single counts, by rows or by links.

    Those up to version 6 drew the sites of each kind of count apart.
    """
    if by in (HOLD_OUT_BY, "sites"):
        return counts.hold_out(s.hold_out, s.seed)
    listed = np.arange(len(counts.observed)) if by == "rows" else np.asarray(counts.order.position)
    return counts.held_out_among(listed, s.hold_out, s.seed)


def _constraints(fixed: str | None, prior: Demand) -> list[Constraint]:
    if fixed is None:
        return []
    if fixed == "total":
        return [fixed_total(prior)]
    return [
        fixed_trip_ends(prior, origins=fixed != "destinations", destinations=fixed != "origins")
    ]


def _terms_from_flags(s: CommandSettings, sets: list[Observations]) -> list[dict[str, Any]]:
    shares = {"cell": 0.2, "origin": 0.13, "destination": 0.13, "overall": 0.13}
    parameters = {
        "gaussian": {"relative": s.prior_spread, "least": s.least_spread},
        "correlated": {name: share * s.prior_spread / 0.3 for name, share in shares.items()}
        | {"least": s.least_spread},
        "entropy": {},
        "lognormal": {"spread": s.prior_spread},
    }
    sampled = [seen.kind for seen in sets if seen.sample is not None]
    complete = [kind for kind in KINDS if kind not in sampled]
    misfits: list[Any] = [{"term": s.loss, "on": complete}, {"term": "poisson", "on": sampled}]
    return [*misfits, {"term": s.prior, **parameters[s.prior]}]


def _terms(entry: Any, where: str, prior: Demand, sets: list[Observations]) -> list[Term]:
    if not isinstance(entry, dict) or "term" not in entry:
        raise InputError(f"{where}it needs a key `term`, one of {', '.join(_TERMS)}")
    name, given = entry["term"], {key: value for key, value in entry.items() if key != "term"}
    known_key(name, _TERMS, where)
    kinds = KINDS if name in _PRIORS else given.pop("on", KINDS)
    for kind in (kinds := kinds if isinstance(kinds, list) else [kinds]):
        known_key(kind, KINDS, where)
    build: Any = _TERMS[name][0]
    parameters = _TERMS[name][1]
    values = numbers_only(given, [*parameters, "weight"], where)
    if zero := [key for key in ("least", "threshold", "width", "spread") if values.get(key) == 0]:
        raise InputError(f"{where}{zero[0]} must be positive")
    weight, chosen = values.pop("weight", 1), [seen for seen in sets if seen.kind in kinds]
    if name in _PRIORS:
        terms = [build(prior, **values)]
    elif name in _MISFITS:
        terms = [build(seen, **values) for seen in chosen]
    else:
        terms = [build(prior, seen, **values) for seen in chosen if seen.kind == "count"]
    return [term if weight == 1 else weight * term for term in terms]


def build_method(s: CommandSettings) -> Method:
    def given(*names: str) -> dict[str, Any]:
        return {name: value for name in names if (value := getattr(s, name)) is not None}

    limits, subsidy, restarts = given("max_iterations", "gap"), s.subsidy, s.restarts
    if s.method == "irm":
        own = given("restarts", "projection") | (
            given("subsidy") if s.equilibrium != "logit" else {}
        )
        method = _irm(s, limits | own)
        if s.formulation == "reduced":  # it has both built in, but under logit no discount
            subsidy, restarts = subsidy if s.equilibrium == "logit" else None, None
    elif s.formulation != "reduced" or s.irm:
        raise InputError(f"formulation and [irm] apply to the method irm, not to {s.method}")
    else:
        method = Spiess(**limits) if s.method == "spiess" else _optax(s.method, limits)
    method = Discounted(method, subsidy) if subsidy else method
    return Restarted(method, restarts) if restarts else method


def _irm(s: CommandSettings, flags: dict[str, Any]) -> Method:
    formulation = _FORMULATIONS[s.formulation]
    shared = [name for name in _fields(IRM) if name not in ("formulation", "merit")]
    # One config may serve every formulation, so the others' keys are allowed and ignored.
    known = [
        name
        for name in chain(shared, *map(_fields, _FORMULATIONS.values()))
        if name != "projection"
    ]
    switches = {name: s.irm[name] for name in _SWITCHES if name in s.irm}
    if wrong := [name for name, value in switches.items() if not isinstance(value, bool)]:
        raise InputError(f"{s.origin}: [irm] {wrong[0]} must be true or false")
    numbers = {name: value for name, value in s.irm.items() if name not in switches}
    values = numbers_only(numbers, known, f"{s.origin}: [irm] ") | switches | flags
    values |= {name: int(values[name]) for name in _WHOLE_NUMBERS if name in values}
    read = [name for name in shared if name not in formulation.ignores]
    chosen = formulation(**{name: values[name] for name in _fields(formulation) if name in values})
    return IRM(chosen, **{name: values[name] for name in read if name in values})


def _optax(name: str, given: dict[str, Any]) -> Method:
    from irmjax.baselines import gradient  # Optax takes a second to import

    method = getattr(gradient, name)(given.pop("max_iterations", 200))
    return dataclasses.replace(method, **given)


def build_starts(s: CommandSettings, problem: Problem) -> np.ndarray:
    """The config's `start_points`, unless random starts are asked for."""
    if not s.start_points or s.starts > 1:
        return random_starts(problem, s.starts, s.seed)
    n_cells = problem.prior.n_cells
    if any(len(row) != n_cells or min(row) < 0 for row in s.start_points):
        raise InputError(
            f"{s.origin}: start_points must be rows of {n_cells} numbers, none negative"
        )
    return np.array(s.start_points)


def build_criteria(s: CommandSettings) -> Criteria:
    known = [name for name in _fields(Criteria) if name not in ("period_hours", "sectors")]
    return Criteria(
        s.period_hours, **numbers_only(s.acceptance, known, f"{s.origin}: [acceptance] ")
    )


def _fields(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]
