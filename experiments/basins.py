"""Where the paper's example ends, and after how many iterations, over a grid of initial demands."""

import numpy as np
from matplotlib.figure import Figure

import irmjax
from experiments.common import Table, configure


def main() -> None:
    config, problem = configure("basins", __doc__), irmjax.paper_example()
    axis = np.linspace(config.range[0], config.range[1], config.points)
    starts = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    variants = {
        "paper": irmjax.Paper(),
        "paper, release = 0": irmjax.Paper(release=0),
        "reduced": irmjax.Reduced(),
    }
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    table = Table(
        config.out / "basins.md", "Formulation", "% at the optimum", "Mean iterations", "Most"
    )
    for ax, (name, formulation) in zip(figure.subplots(1, 3), variants.items(), strict=True):
        results = irmjax.adjust_many(problem, starts, irmjax.IRM(formulation)).results
        optimal = (
            np.abs(np.asarray(results.demand - problem.prior.trips)).max(axis=1) < config.tolerance
        )
        iterations = np.asarray(results.iterations)
        table.add(
            name, float(100 * optimal.mean()), float(iterations.mean()), int(iterations.max())
        )
        image = ax.pcolormesh(
            axis, axis, iterations.reshape(len(axis), -1), vmin=0, vmax=10, cmap="viridis"
        )
        ax.plot(*starts[~optimal].T, "x", color="red", markersize=3)
        ax.plot(*problem.prior.trips, "*", color="white", markersize=10)
        ax.set(title=name, xlabel="initial d₁", ylabel="initial d₂", aspect="equal")
    figure.colorbar(image, label="iterations", extend="max")
    figure.supxlabel("star: the optimum; red cross: a start that ends elsewhere", fontsize=10)
    figure.savefig(config.out / "basins.png", dpi=100)


if __name__ == "__main__":
    main()
