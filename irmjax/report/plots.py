"""Plots of an adjustment. They use no global Matplotlib state, so they need no display."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from irmjax.analysis.acceptance import Counted, Criteria, compared, geh, values_of
from irmjax.analysis.gradcheck import GradientCheck
from irmjax.analysis.uncertainty import Uncertainty
from irmjax.estimation.answer import Estimate
from irmjax.io.geometry import LON_LAT, are_degrees
from irmjax.network.network import Network
from irmjax.network.skim import distance_skim
from irmjax.problem.observations import COUNT_KINDS
from irmjax.problem.problem import Problem
from irmjax.problem.result import Adjustment, traffic_of
from irmjax.problem.traffic import Traffic
from irmjax.run.adjust import MultiStart

BLUE, AMBER, RED, GREY = "#0072b2", "#e69f00", "#c1272d", "#b8bcc2"
# How counts are drawn, and how the far more numerous cells and links are.
_COUNTS = {"s": 14, "alpha": 0.75, "linewidths": 0}
_CLOUD = {"color": BLUE, "markersize": 4, "alpha": 0.5, "markeredgewidth": 0}


def _figure(columns: int, height: float = 4.0) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(9, height), layout="constrained")
    axes = list(figure.subplots(1, columns, squeeze=False)[0])
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def fit(
    problem: Problem, result: Adjustment, before: Any, criteria: Criteria | None = None
) -> Figure:
    """Modelled against counted flows. `before` is the prior's equilibrium."""
    panels = {"Before": traffic_of(problem, before), "After": traffic_of(problem, result)}
    return against_counts(problem, panels, criteria or Criteria(), "fitted")


def against_counts(
    problem: Counted, panels: Mapping[str, Traffic], c: Criteria, usual: str
) -> Figure:
    """A panel for each title. `usual` labels the counts that are not held out."""
    figure, axes = _figure(len(panels), 4.4)
    everything = (values_of(problem, traffic, COUNT_KINDS) for traffic in panels.values())
    top = 1.05 * max(1e-9, *(np.nanmax(x, initial=0) for x in everything))
    # The modelled flows at which a count's GEH is at the limit.
    counted, k = np.linspace(0, top, 200), c.geh**2 * c.period_hours
    middle, reach = counted + k / 4, np.sqrt(k * counted + k**2 / 16)
    low, high = middle - reach, middle + reach
    styles = (False, BLUE, "o", usual), (True, AMBER, "D", "held out")
    for ax, (title, traffic) in zip(axes, panels.items(), strict=True):
        ax.fill_between(counted, low, high, color="#e8eef3", label=f"GEH < {c.geh:g}")
        ax.plot(counted, counted, color=GREY, linewidth=0.8)
        for held_out, colour, marker, label in styles:
            modelled, observed = values_of(problem, traffic, COUNT_KINDS, held_out)
            if len(observed):
                ax.scatter(observed, modelled, c=colour, marker=marker, label=label, **_COUNTS)
        _label_flows(ax, title, top)
    if len(axes) == 1:
        axes[0].set_aspect("equal")
    axes[0].legend(frameon=False, loc="upper left")
    return figure


def left_out(estimate: Estimate) -> Figure:
    """Counts against the prior's flows, and against the forecasts of the solves that did not see them."""
    figure, axes = _figure(3, 3.4)
    counts = [count for count in estimate.left_out if count.kind in (*COUNT_KINDS, "screenline")]
    observed, prior, own, doubted, as_coded = np.array([count[3:8] for count in counts], float).T
    top = 1.05 * max(1e-9, np.max([observed, prior, own, as_coded]))
    titles = "Prior", "Chosen model", "Matrix as coded"
    for ax, title, flow in zip(axes, titles, (prior, own, as_coded), strict=True):
        ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
        for at, colour, label in (doubted == 0, BLUE, "trusted"), (doubted > 0, RED, "doubted"):
            ax.scatter(observed[at], flow[at], c=colour, label=label, **_COUNTS)
        _label_flows(ax, title, top)
    if doubted.any():
        axes[0].legend(frameon=False, loc="upper left")
    return figure


def _label_flows(ax: Any, title: str, top: float) -> None:
    ax.set(title=title, xlabel="counted flow", ylabel="modelled flow", xlim=(0, top), ylim=(0, top))


def link_ends(network: Network) -> Float[np.ndarray, "links 2 2"]:
    """Where each link starts and ends, at one scale in both directions."""
    if network.coordinates is None:
        raise ValueError("the network has no coordinates")
    points = np.array(network.coordinates)
    if network.attributes.crs == LON_LAT or are_degrees(points):
        # Away from the equator, degrees of longitude are shorter.
        points[:, 0] *= np.cos(np.radians(np.nanmean(points[:, 1])))
    start, end = (network.node_ids.find(nodes) for nodes in (network.from_node, network.to_node))
    return np.stack([points[start], points[end]], axis=1)


def network_map(problem: Problem, result: Adjustment, criteria: Criteria | None = None) -> Figure:
    """Links by flow, with counted ones coloured by GEH. The network needs coordinates."""
    c, network = criteria or Criteria(), problem.network
    ends = link_ends(network)
    along = ends[:, 1] - ends[:, 0]
    length = np.linalg.norm(along, axis=1, keepdims=True)
    # Shift each link to its right, so that both directions show.
    shift = 0.05 * np.nanmedian(length) * along[:, ::-1] * (1, -1) / np.maximum(length, 1e-300)
    ends += shift[:, None]
    worst = np.full(network.n_links, -1.0)
    for seen in (seen for seen in problem.observations if seen.kind == "count"):
        score = np.where(seen.blank, -1, geh(*compared(seen, result.traffic), c.period_hours))
        np.maximum.at(worst, np.asarray(seen.link), score[np.asarray(seen.row)])
    flow = np.asarray(result.flow)
    figure, (ax,) = _figure(1, 7.5)
    widths = 0.3 + 2 * flow / max(flow.max(), 1e-9)
    ax.add_collection(LineCollection(list(ends), colors=GREY, linewidths=widths))
    handles = [Line2D([], [], color=GREY, label="not counted (width: flow)")]
    bands = (
        (0, BLUE, f"GEH < {c.geh:g}"),
        (c.geh, AMBER, f"GEH {c.geh:g} to {2 * c.geh:g}"),
        (2 * c.geh, RED, f"GEH ≥ {2 * c.geh:g}"),
    )
    for least, colour, label in bands:
        links = list(ends[worst >= least])
        ax.add_collection(LineCollection(links, colors=colour, linewidths=3 if least else 1.6))
        handles.append(Line2D([], [], color=colour, linewidth=2.5, label=label))
    ax.autoscale()
    ax.set_aspect("equal")
    ax.axis("off")
    figure.legend(handles=handles, frameon=False, loc="outside lower center", ncols=4)
    return figure


def convergence(result: Adjustment) -> Figure:
    figure, (left, right) = _figure(2, 3.4)
    history = result.history
    objective = np.asarray(history.objective)
    left.plot(objective, "o-", color=BLUE, markersize=3)
    is_positive = (objective[np.isfinite(objective)] > 0).all()
    left.set(ylabel="objective", yscale="log" if is_positive else "linear")
    for values, colour, label in (
        (history.tangent_norm, BLUE, "‖r_tan‖"),
        (history.radius, AMBER, "radius δ"),
        (history.constraint_norm, RED, "‖C‖"),
    ):
        shown = np.where(np.isfinite(values) & (np.asarray(values) > 1e-15), values, np.nan)
        if not np.isnan(shown).all():
            right.semilogy(shown, ".-", color=colour, label=label)
            right.legend(frameon=False)
    for ax in left, right:
        ax.set_xlabel("iteration")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def matrix_change(problem: Problem, result: Adjustment) -> Figure:
    """Cells and trip lengths, before and after."""
    figure, (left, right) = _figure(2)
    routed = np.asarray(problem.prior.pairs.routed)
    before, after = np.asarray(problem.prior.trips)[routed], np.asarray(result.demand)[routed]
    left.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    left.plot(before, after, ".", **_CLOUD)
    left.set(xlabel="prior trips in cell", ylabel="adjusted trips")
    distance = distance_skim(problem.network, problem.prior)[routed]
    right.hist(distance, 25, weights=before, color=GREY, label="prior")
    right.hist(
        distance, 25, weights=after, color=BLUE, histtype="step", linewidth=1.5, label="adjusted"
    )
    measure = "trip length" if problem.network.length.any() else "free-flow cost"
    right.set(xlabel=measure, ylabel="trips")
    right.legend(frameon=False)
    return figure


def uncertainty(result: Adjustment, errors: Uncertainty) -> Figure:
    return standard_errors(result, errors.cell_error, errors.link_error)


def standard_errors(result: Adjustment, of_cells: np.ndarray, of_flows: np.ndarray) -> Figure:
    figure, axes = _figure(2, 3.6)
    panels = (result.demand, of_cells, "trips in cell"), (result.flow, of_flows, "link flow")
    for ax, (values, error, label) in zip(axes, panels, strict=True):
        ax.plot(values, error, ".", **_CLOUD)
        ax.set(xlabel=label, ylabel="standard error")
    return figure


def spread_over_starts(starts: MultiStart) -> Figure:
    figure, (ax,) = _figure(1, 3.2)
    order = np.argsort(starts.results.objective)
    objective = np.asarray(starts.results.objective)[order]
    converged = np.asarray(starts.results.converged)[order]
    for at, colour, label in (converged, BLUE, "converged"), (~converged, RED, "not converged"):
        if at.any():
            rank = 1 + np.flatnonzero(at)
            ax.plot(rank, objective[at], "o", color=colour, markersize=4, label=label)
    ax.set(xlabel="start, best first", ylabel="final objective")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False)
    return figure


def taylor_remainders(checks: Mapping[str, GradientCheck]) -> Figure:
    """A right derivative's remainder falls as h² until rounding takes over; a wrong one's as h."""
    figure, (left, right) = _figure(2)
    for name, check in checks.items():
        left.loglog(check.steps, np.maximum(check.remainders, 1e-17), ".-")
        label = f"{name}: {check.verdict}".replace("$", r"\$")
        right.loglog(check.steps, np.maximum(check.errors, 1e-17), ".-", label=label)
    steps = next(iter(checks.values())).steps
    for power, style, label in (
        (1, ":", "parallel to h: wrong, or a kink"),
        (2, "--", "parallel to h², or rounding: right"),
    ):
        left.loglog(steps, steps**power, style, color="black", linewidth=0.8, label=label)
    left.set(xlabel="step h", ylabel="Taylor remainder")
    right.set(xlabel="step h", ylabel="error of central differences")
    left.legend(frameon=False)
    handles, labels = right.get_legend_handles_labels()
    figure.legend(handles, labels, frameon=False, loc="outside lower center", ncols=3)
    return figure
