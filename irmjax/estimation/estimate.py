"""`estimate`: choose the model from the data, solve it, and validate it."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from irmjax.equilibrium.scenarios import single_level
from irmjax.equilibrium.wardrop.wardrop import is_user_equilibrium
from irmjax.errors import InputError
from irmjax.estimation.answer import Estimate, LeftOutCount, part_of
from irmjax.estimation.choice import choose
from irmjax.estimation.errors import StandardErrors, standard_errors
from irmjax.estimation.evidence import LEAST_SITES, Evidence, Values
from irmjax.estimation.model import Baseline, Model, for_folds, suited, usual_method
from irmjax.estimation.model_space import ModelSpace, fixed_choices
from irmjax.estimation.parallel import Task, Watch, run_all
from irmjax.estimation.validation import FOLDS, Forecast, Validation, folds, forecast, validation_of
from irmjax.network.joined import scenario_names
from irmjax.numerics.arrays import is_traced
from irmjax.problem.apart import Part, parts_of
from irmjax.problem.method import Method, as_method
from irmjax.problem.misfits import Misfit, usual_misfit
from irmjax.problem.observations import with_common_sites
from irmjax.problem.priors import GaussianPrior
from irmjax.problem.problem import Problem
from irmjax.problem.result import Adjustment
from irmjax.problem.terms import Term, weighted_parts
from irmjax.run.adjust import adjust
from irmjax.run.runner import one_blas_thread

_log = logging.getLogger("irmjax")
# Each fold needs as much memory as the answer's solve, so larger matrices take them in turn.
_MOST_CELLS_FOR_TWO = 1_000_000


def estimate(
    problem: Problem,
    method: Method | None = None,
    *,
    equilibrium: str | None = None,
    logit_scale: float | None = None,
    spreads: Mapping[str, float] | None = None,
    seed: int = 0,
    progress: Watch | None = None,
) -> Estimate:
    """Estimate the matrix of `Problem(network, prior, counts)`, within its limits and constraints.

    Route choice, the spreads of all errors, and which counts to doubt are chosen from the data.
    It works only outside `jit`; the result's `problem` is an ordinary one, which works inside too.
    On `Scenarios`, it also chooses how closely their errors are correlated.

    Args:
        method: solves the chosen model. The default is `IRM`, with looser tolerances.
        equilibrium: "logit", or "wardrop", which also leaves link costs as they are coded.
        logit_scale: fixes it, per unit of cost.
        spreads: fixes any of the fields of `Spreads`, by name.
        seed: for the folds of the validation, and the draws behind the flows' standard errors.
        progress: called often, with what is being done, how much is done, and of how much.
    """
    _check(problem)
    method, watch = as_method(method or usual_method()), progress or (lambda *_: None)
    space = ModelSpace(problem, fixed_choices(equilibrium, logit_scale, spreads or {}), seed)
    procedure = Procedure(space, method, SavedProgress())
    chosen = procedure.chosen_problem(watch)

    def report(reached: Any) -> None:
        watch("solving", int(reached.results.iterations[0]), method.max_iterations)

    result = adjust(chosen, suited(method, chosen), callback=report)
    procedure.assess(result, watch)
    return procedure.estimate(chosen, result)


def _check(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise InputError(
            f"give a Problem(network, prior, counts) to estimate, not a {type(problem).__name__}"
        )
    if is_traced(problem):
        raise InputError("estimate works only outside jit, vmap and grad: there, use adjust")
    if problem.traffic_constraints:
        raise InputError("estimate takes no constraints on traffic: use adjust")
    parts = weighted_parts(problem.objective)
    usual = all(weight == 1 and _is_default(term, problem) for weight, term in parts)
    is_plain = is_user_equilibrium(single_level(problem.equilibrium)) and problem.unknowns is None
    if not (usual and is_plain):
        raise InputError(
            "estimate chooses the objective, the unknowns and the equilibrium itself: give it "
            "Problem(network, prior, counts), and fix choices by its own arguments, or use adjust"
        )


def _is_default(term: Term, problem: Problem) -> bool:
    if isinstance(term, GaussianPrior):
        return np.array_equal(term.spread, problem.scale)
    return isinstance(term, Misfit) and isinstance(term, type(usual_misfit(term.observations)))


@dataclass
class SavedProgress:
    """What a resumed run need not do again: the model, and each fold's model and forecast."""

    model: Model | None = None
    fold_models: dict[int, Model] = field(default_factory=dict)
    forecasts: dict[int, Forecast] = field(default_factory=dict)


class Procedure:
    """The steps around an estimate's solve: choosing the model before, and validating it after."""

    def __init__(self, space: ModelSpace, method: Method, done: SavedProgress) -> None:
        self.space, self.evidence, self.method, self.done = space, space.evidence, method, done
        self._errors: StandardErrors | None = None

    @property
    def model(self) -> Model:
        assert self.done.model is not None
        return self.done.model

    def chosen_problem(self, watch: Watch) -> Problem:
        if self.done.model is None:
            with one_blas_thread():
                model = choose(self.space, self.evidence, watch)
                # The folds share its linear models, which a resumed run would have to build again.
                for fold in self._folds(model):
                    self.done.fold_models[fold] = choose(self.space, self._without(fold), watch)
                self.done.model = model
        self.space.keep_only(self.model.prior_factor, self.model.logit_scale)
        if self.model.prior_factor != 1:
            _log.warning(
                "the prior is out of scale with the counts, so its free cells were first multiplied by %s",
                self.model.shown_factor,
            )
        if (n_rows := len(self.evidence.observed)) > (n_used := self.space.n_rows):
            _log.warning(
                f"all {n_rows:,} distinct observations are fitted and validated, but the standard "
                f"errors rest on {n_used:,} of them, so those errors are too wide"
            )
        return self._baseline.problem(self.model)

    def assess(self, result: Adjustment, watch: Watch) -> None:
        """Validate the answer, and work out its standard errors."""
        if not np.isfinite(result.objective):
            return
        with one_blas_thread():
            errors = self._errors_task(result, watch)
            pending = [k for k in self._folds(self.model) if k not in self.done.forecasts]
            method = for_folds(self.method, result)
            tasks = [*(self._fold_task(k, method, watch) for k in pending), errors]
            is_small = self.space.given.prior.n_cells <= _MOST_CELLS_FOR_TWO
            run_all(tasks, 2 if is_small else 1, "validating", watch)

    def estimate(self, problem: Problem, result: Adjustment) -> Estimate:
        """With as much of `assess` as has been done."""
        evidence, prior, forecasts = self.evidence, self.space.baseline(), self._forecasts()
        at_prior, converged = evidence.modelled(prior.traffic), bool(result.converged)
        judged = partial(validation_of, evidence, self.model, at_prior)
        validation, as_coded = judged(forecasts, converged), None
        if np.isfinite(result.objective):
            as_coded, traffic = self._baseline.as_coded(self.model, result)
            coded = evidence.modelled(traffic)
            _warn_if_worse_as_coded(judged(Forecast(coded, coded), True), "fitted")
            _warn_if_worse_as_coded(validation, "unseen")
        self._note_other_choices()
        left_out = self._left_out(at_prior, forecasts)
        method = suited(self.method, problem)
        parts = self.model, problem, method, self._errors, prior.equilibrium, as_coded
        whole = Estimate(result, validation, left_out, *parts)
        if not scenario_names(problem.network):
            return whole

        def within(part: Part) -> Estimate:
            alone = evidence.covers[:, part.k] & (evidence.covers.sum(axis=1) == 1)
            verdict = judged(forecasts, converged, alone)
            return part_of(whole, part, verdict, list(compress(left_out, alone[evidence.row])))

        return replace(whole, scenarios={part.name: within(part) for part in parts_of(problem)})

    @property
    def _baseline(self) -> Baseline:
        return self.space.baseline(self.model.prior_factor, self.model.pooled_sizes)

    def _folds(self, model: Model) -> range:
        return range(FOLDS * (self.evidence.n_sites >= LEAST_SITES and not model.is_prior))

    def _without(self, fold: int) -> Evidence:
        return self.evidence.without(folds(self.evidence, self.space.seed) == fold)

    def _note_other_choices(self) -> None:
        def kind(model: Model) -> tuple[bool, bool]:
            return model.logit_scale is None, model.keeps_prior

        if n_other := sum(kind(x) != kind(self.model) for x in self.done.fold_models.values()):
            _log.warning(
                f"{n_other} of the {FOLDS} folds chose another kind of model than the answer has, so "
                "the counts do not settle that choice; the expected error includes this doubt"
            )

    def _errors_task(self, result: Adjustment, watch: Watch) -> Task:
        route = self._baseline, self.model.logit_scale, watch
        linear = self.space.linearised(*route)
        mixed, _ = self.space.mixed_model(self.evidence, *route)

        def task(check: Callable[..., None]) -> None:
            self._errors = standard_errors(
                linear, mixed, self.evidence, self.model, result, self.space.seed, check
            )

        return task

    def _fold_task(self, fold: int, method: Method, watch: Watch) -> Task:
        given, models = self._without(fold), self.done.fold_models
        if fold not in models:
            models[fold] = choose(self.space, given, watch)

        def task(check: Callable[..., None]) -> None:
            self.done.forecasts[fold] = forecast(self.space, models[fold], given, method, check)

        return task

    def _forecasts(self) -> Forecast:
        """Each row's, by the solve that did not see it. A prior that is kept has seen none."""
        if self.model.is_prior:
            return Forecast(*[self.evidence.modelled(self._baseline.traffic)] * 2)
        fold = folds(self.evidence, self.space.seed)
        found = np.full((2, len(fold)), np.nan)
        for k, own in self.done.forecasts.items():
            found = np.where(fold == k, own, found)
        return Forecast(*found)

    def _left_out(self, at_prior: Values, forecasts: Forecast) -> list[LeftOutCount]:
        evidence, fold = self.evidence, folds(self.evidence, self.space.seed)
        doubted = {(doubt.kind, doubt.number - 1) for doubt in self.model.doubted}
        site = evidence.joined(seen.site for seen in with_common_sites(evidence.sets))
        return [
            LeftOutCount(
                kind=seen.kind,
                name=seen.name(at),
                site=int(site[k]),
                observed=float(evidence.unpooled[k]),
                prior=float(at_prior[row]),
                forecast=float(forecasts.own[row]),
                doubted=(seen.kind, at) in doubted,
                forecast_as_coded=float(forecasts.as_coded[row]),
                fold=int(fold[row]),
            )
            for k, ((seen, at), row) in enumerate(zip(evidence.listed, evidence.row, strict=True))
        ]


def _warn_if_worse_as_coded(errors: Validation, which: str) -> None:
    if errors.is_worse_as_coded:
        _log.warning(
            f"assigned on the network as coded, the estimate is worse than the prior on {which} "
            f"counts: {errors.as_coded:.1f} %RMSE against {errors.prior:.1f}"
        )
