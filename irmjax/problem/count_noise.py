"""The variance of each observation's own error, as a sum of one part for each kind of error."""

import math
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float, Int

from irmjax.numerics.order import numbered
from irmjax.problem.observations import Observations, members_of
from irmjax.problem.spreads import COUNT_ERRORS

Values = Float[np.ndarray, " observations"]
Groups = Int[np.ndarray, " observations"]


def repeats(seen: Observations) -> Groups:
    """A number shared by the observations that measure the same thing at the same site."""
    members = members_of(seen)
    traits: tuple = seen.site, seen.offset, seen.held_out, seen.ceiling, np.isnan(seen.usual_spread)
    traits += () if seen.sample is None else (seen.sample,)
    columns = (np.asarray(trait).tolist() for trait in traits)
    keys = [(tuple(sorted(own)), *rest) for own, *rest in zip(members, *columns, strict=True)]
    return numbered(keys, seen.order.position)


def count_variances(
    seen: Observations, at_prior: Values, group: Groups, by_class: bool = True
) -> dict[str, Values]:
    """Each observation's variance under "given", and what one unit of each count error adds.

    Only flows and complete passages get more, if their spread was not given. The repeats in a `group` share those errors, so
    repeating a count averages out its counting noise alone. Copies of one count share its weight.
    A count's size is relative to the mean of those of the same classes, or else to that of all.
    """
    position, size = np.asarray(seen.order.position), np.bincount(group)

    def mean(values: np.ndarray) -> np.ndarray:
        return (np.bincount(group[position], values[position]) / size)[group]

    values, given = mean(np.asarray(seen.observed)), np.asarray(seen.spread) ** 2
    is_counted = seen.source in ("flow", "routes") and seen.sample is None
    usual = ~np.isnan(np.asarray(seen.usual_spread)) & is_counted
    keys = np.stack([np.asarray(seen.site), values, np.asarray(seen.held_out)], axis=1)
    _, same, n_same = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    sharing = n_same[same]  # repeats and copies together
    classes, is_fitted = by_class * np.asarray(seen.vehicles), ~np.asarray(seen.held_out)
    mean_count = means_within(classes, np.asarray(seen.observed), is_fitted)
    if seen.source == "routes":  # most pairs of places have no trips, so the mean is over trips
        squares = means_within(classes, np.asarray(seen.observed) ** 2, is_fitted)
        mean_count = squares / mean_count
    added = variances_per_unit(values, mean_count, values - at_prior)
    return {
        "given": np.where(usual, mean(given) * sharing / size[group], given),
        **{name: usual * sharing * variance for name, variance in added.items()},
    }


def noise_variance(parts: Mapping[str, Values], spreads: Mapping[str, float]) -> Values:
    """Of each observation's own error, from its `count_variances`."""
    return parts["given"] + excess_variance(parts, spreads)


def excess_variance(parts: Mapping[str, Values], spreads: Mapping[str, float]) -> Values:
    """The part of `noise_variance` that is beyond counting noise."""
    return np.sum([spreads[name] ** 2 * parts[name] for name in COUNT_ERRORS], axis=0)


def variances_per_unit(
    flow: Values, mean: Values | float, prior_misfit: Values | float
) -> dict[str, Values]:
    """What one unit of each count error adds at these flows, where the mean count is `mean`."""
    by_size = [mean**2 * (flow / mean) ** power for power in range(3)]
    return dict(zip(COUNT_ERRORS, [*by_size, prior_misfit**2 + 0 * flow], strict=True))


def means_within(group: np.ndarray, counts: Values, among: np.ndarray) -> Values:
    """For each count, the mean of those `among` its group. It is at least one."""
    means = np.ones(len(counts))
    for own in (group == k for k in np.unique(group[among])):
        means[own] = max(math.fsum(counts[own & among]) / np.sum(own & among), 1.0)
    return means
