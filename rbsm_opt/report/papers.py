"""The papers' figures, drawn anew from a replication."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from matplotlib.figure import Figure

from rbsm_opt.report import charts
from rbsm_opt.report.charts import styled
from rbsm_opt.report.rows import BLUE, GREY, INK, RED, SKY

if TYPE_CHECKING:
    import pandas as pd

    from rbsm_opt.rental import LikelihoodRatio
    from rbsm_opt.studies.replicate import Replication

__all__ = ["paper_figures"]


def paper_figures(replication: Replication) -> dict[str, Figure]:
    """New figures by title, for the papers that were run. One whose computation failed is left out.

    Parameters
    ----------
    replication
        What `replicate` returned.

    Returns
    -------
    dict of matplotlib Figure
    """
    stability = "Martínez and Henríquez, section 3.4: equilibria as choices grow sharper"
    plots: list[tuple[str, Any, Any]] = [
        (stability, _stability, replication.stability),
        ("Kaneko and Ito, Figure 2.2: computed and average rents", _rents, replication.tokyo_rents),
        ("Kaneko and Ito, Figure 7.1: the log likelihood ratio", _likelihood, replication.likelihood_ratio),
    ]
    with styled():
        return {title: draw(numbers) for title, draw, numbers in plots if numbers is not None}


def _stability(table: pd.DataFrame) -> Figure:
    paths = table.groupby("varied", sort=False)
    figure, grid = charts.canvas(4.3, len(paths), 2, sharex="col", sharey="row", height_ratios=[2, 1])
    for (varied, rows), top, bottom in zip(paths, grid, grid[len(paths) :], strict=False):
        scale = rows["lambda" if varied == "lambda" else "mu"]
        radii, found = rows["spectral_radius"].set_axis(scale), rows["equilibria"].groupby(scale).first()
        top.plot(radii[radii < 1], "o", color=BLUE, label="Stable equilibrium")
        top.plot(radii[radii >= 1], "X", color=RED, markersize=7, label="Unstable")
        top.axhline(1, color=GREY, linestyle="--", linewidth=1, label="Limit of stability")
        bottom.plot(found, "o-", color=INK, drawstyle="steps-mid", linewidth=1)
        bottom.set_xscale("log", base=2)
        bottom.xaxis.set_major_formatter("{x:g}")
        held = {"mu": "μ, with λ = {lambda:g}", "lambda": "λ, with μ = {mu:g}"}
        bottom.set_xlabel(held.get(str(varied), "μ = λ").format_map(rows.iloc[0]))
    top, bottom = grid[:: len(paths)]
    top.set(ylabel="Spectral radius", ylim=(0, 1.1 * max(1, table["spectral_radius"].max())))
    top.set_title("The prototype, with assumed tastes")
    bottom.set(ylabel="Equilibria found", ylim=(0, table["equilibria"].max() + 0.5))
    charts.numbered(bottom.yaxis, 4, whole=True)
    return charts.legend(figure, *top.get_legend_handles_labels())


def _rents(table: pd.DataFrame) -> Figure:
    (figure, (axes,)), table = charts.canvas(4.8), table.sort_values("rank")
    listed = "Listings: mean ± one deviation"
    axes.errorbar(table["rank"], table["mean"], table["sd"], fmt="s", c=INK, ecolor=GREY, lw=1, label=listed)
    axes.plot(table["rank"], table["rent"], "o-", color=BLUE, label="Computed under utility (2.1)", zorder=3)
    if len(differs := table[(table["rent"].round(1) - table["printed"]).abs() > 0.01]):
        printed = "Printed in Table 2.2, where it differs"
        axes.plot(differs["rank"], differs["printed"], "X", color=RED, markersize=8, label=printed, zorder=4)
    labels = [f"{name} m² ({rank})" for name, rank in table["rank"].items()]
    axes.set_xticks(table["rank"], labels, rotation=45, ha="right", rotation_mode="anchor")
    axes.set(xlabel="Category (k), best first", ylabel="Rent, 1,000 yen a month", ylim=(0, None))
    axes.grid(axis="y")
    axes.legend()
    return figure


def _likelihood(test: LikelihoodRatio) -> Figure:
    """The observed ratio lies far beyond the simulated ones, so a strip below shows the whole range."""
    figure, (near, whole) = charts.canvas(4.4, tiers=2, height_ratios=[3, 1])
    drawn = f"{len(test.null):,} draws, if the rents of (5.7) are true"
    for axes in (near, whole):
        axes.hist(test.null, 60, density=True, color=SKY, label=drawn)
        axes.axvline(test.critical_value, c=INK, ls="--", lw=1, label=f"5% point, {test.critical_value:.1f}")
    whole.axvline(test.log_ratio, color=RED, linewidth=2, label=f"Tokyo's listings, {test.log_ratio:.1f}")
    near.set(ylabel="Density", xlim=(0, None))
    whole.set(xlabel="log ρ", xlim=(0, None), yticks=[], title="On a scale that reaches the listings")
    near.legend(*whole.get_legend_handles_labels())
    return figure
