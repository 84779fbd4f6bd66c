"""The observations that choose the model, with repeats pooled into one row, and their outliers."""

from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Bool, Float

from irmjax.numerics.arrays import replaced
from irmjax.problem.count_noise import count_variances, means_within, repeats
from irmjax.problem.observations import Observations, with_common_sites
from irmjax.problem.traffic import Traffic
from irmjax.staging.stages import compiled

Values = Float[np.ndarray, " rows"]
Flags = Bool[np.ndarray, " rows"]

# With fewer sites, no majority can outvote a count, and no error can be measured.
LEAST_SITES = 5
# A count is out of scale if it is missed by this many robust standard deviations.
_DEVIATIONS = 4.0
# However well the prior fits, a count that is missed by less than a factor of 1.5 is trusted.
_LEAST_DEVIATION = 0.1
# Ratios are taken after adding this share of the mean count, so that zero has one.
_PADDING = 0.1


class Evidence:
    """All observations but held-out ones and ceilings, in canonical order.

    Attributes:
        listed: each observation's set, and its position there.
        row: each observation's row. The other arrays have one entry per row.
        first: the first observation of each row.
        key: a number that names the row whichever other sites are held out.
        covers: the scenarios that each row is of. A plain problem has one.
        place: with scenarios, a number shared by rows that measure the same thing in each.
        is_count: the rows on which errors are judged.
        usual_count: the mean of the counts that are of the same classes.
    """

    def __init__(self, sets: Sequence[Observations]) -> None:
        self.sets, self._chosen = sets, [_informative_positions(seen) for seen in sets]
        self._repeats = [repeats(seen) for seen in sets]
        self.listed = [(s, at) for s, ats in zip(sets, self._chosen, strict=True) for at in ats]
        self.row = self._numbered(self._repeats)
        self.first = np.unique(self.row, return_index=True)[1]
        # The folds must not depend on what is left out, so its labels join no sites.
        labelled = [replaced(x, label=np.where(is_informative(x), x.label, 0)) for x in sets]
        site = self.joined(seen.site for seen in with_common_sites(labelled))
        self.site = np.unique(site[self.first], return_inverse=True)[1]
        self.place, self.covers = None, np.ones((len(self.first), 1), bool)
        if sets[0].scenarios:
            self.covers = self.joined(seen.covers for seen in sets)[self.first]
            self.place = self._numbered(seen.place for seen in sets)[self.first]
        sizes = np.cumsum([len(seen.observed) for seen in sets])
        self.key = self.joined(np.split(np.arange(sizes[-1]), sizes[:-1]))[self.first]
        heads = [self.listed[at][0] for at in self.first]
        self.is_count = np.array([seen.source == "flow" for seen in heads], bool)
        self.kind = np.array([seen.kind for seen in heads])
        self.is_turn = self.kind == "turn count"

        unmodelled = [np.asarray(seen.observed) for seen in sets]
        precision = 1 / self._variances(unmodelled)["given"]
        self._share = precision / np.bincount(self.row, precision)[self.row]
        self.unpooled = self.joined(unmodelled)
        self.observed = np.bincount(self.row, self._share * self.unpooled)
        vehicles = self.joined(seen.vehicles for seen in sets)[self.first]
        self.usual_count = means_within(vehicles, self.observed, self.is_count)

    @property
    def n_sites(self) -> int:
        return len(np.unique(self.site[self.is_count]))

    @property
    def mean_count(self) -> float:
        return max(float(self.observed[self.is_count].mean()), 1.0)

    @property
    def typical(self) -> Flags:
        """The counts that show how large misfits are. Many turns are idle, and forecast exactly."""
        busy = self.is_count & ~(self.is_turn & (self.observed == 0))
        return busy if busy.any() else self.is_count

    def medians(
        self, values: Values, among: Flags, otherwise: float
    ) -> Float[np.ndarray, " scenarios"]:
        """For each scenario, over those of these rows that cover it."""
        own = (values[among & covering] for covering in self.covers.T)
        return np.array([np.median(x) if len(x) else otherwise for x in own])

    def per_row(self, per_scenario: np.ndarray) -> Values:
        """The mean over the scenarios that each row covers."""
        return self.covers @ per_scenario / self.covers.sum(axis=1)

    def modelled(self, traffic: Traffic) -> Values:
        return self.joined(modelled(seen, traffic) for seen in self.sets)[self.first]

    def variances(self, prior: Traffic) -> dict[str, Values]:
        """The parts of each row's noise, as `count_variances` gives them for single observations."""
        parts = self._variances([modelled(seen, prior) for seen in self.sets])
        return {name: np.bincount(self.row, self._share**2 * x) for name, x in parts.items()}

    def out_of_scale(self, at_prior: Values, forecast: Values | None = None) -> Flags:
        """Counts that the prior misses by an unusually large factor, and any `forecast` as well."""
        padding = _PADDING * self.usual_count

        def log_ratio(modelled: Values) -> Values:
            return np.log((self.observed + padding) / (np.maximum(modelled, 0) + padding))

        level = self.medians(log_ratio(at_prior), self.typical, 0)
        miss = log_ratio(at_prior) - self.per_row(level)
        limit = _DEVIATIONS * max(robust_deviation(miss[self.typical]), _LEAST_DEVIATION)
        odd = self.is_count & (np.abs(miss) > limit) & (self.n_sites >= LEAST_SITES)
        return odd if forecast is None else odd & (np.abs(log_ratio(forecast)) > limit)

    def without(self, rows: Flags) -> "Evidence":
        """With the observations of these rows held out too."""
        ends, sets = np.cumsum([len(chosen) for chosen in self._chosen]), []
        flagged = np.split(rows[self.row], ends[:-1])
        for seen, chosen, flags in zip(self.sets, self._chosen, flagged, strict=True):
            sets.append(seen.holding_out(np.isin(np.arange(len(seen.observed)), chosen[flags])))
        return Evidence(sets)

    def joined(self, per_set: Iterable[object]) -> np.ndarray:
        """One entry for each of the `listed` observations."""
        pairs = zip(per_set, self._chosen, strict=True)
        return np.concatenate([np.asarray(values)[at] for values, at in pairs])

    def _variances(self, at_prior: list[np.ndarray]) -> dict[str, np.ndarray]:
        parts = [*map(count_variances, self.sets, at_prior, self._repeats)]
        return {name: self.joined(part[name] for part in parts) for name in parts[0]}

    def _numbered(self, labels: Iterable[object]) -> np.ndarray:
        """Equal labels in one set get one number."""
        which = np.repeat(np.arange(len(self.sets)), [len(chosen) for chosen in self._chosen])
        return np.unique(np.stack([which, self.joined(labels)], 1), axis=0, return_inverse=True)[1]


def modelled(seen: Observations, traffic: Traffic) -> np.ndarray:
    # Without names or unknowns, one compiled program serves all traffic of a shape.
    return np.asarray(_modelled(replaced(seen, names=None), replaced(traffic, unknowns=None)))


_modelled = compiled(Observations.modelled)


def _informative_positions(seen: Observations) -> np.ndarray:
    position = np.asarray(seen.order.position)
    return position[is_informative(seen)[position]]


def is_informative(seen: Observations) -> np.ndarray:
    return ~(np.asarray(seen.held_out) | np.asarray(seen.ceiling))


def robust_deviation(values: Values) -> float:
    """The standard deviation of a normal distribution around zero with this median size."""
    return float(np.median(np.abs(values))) / 0.6745
