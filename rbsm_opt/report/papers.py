"""The papers' figures, drawn anew from a replication."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from rbsm_opt.report.style import BLUE, GREY, INK, RED, SKY, WIDTH, styled

if TYPE_CHECKING:
    import pandas as pd

    from rbsm_opt.rental.likelihood import LikelihoodRatio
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
    figures = {}
    with styled():
        if replication.stability is not None:
            title = "Martínez and Henríquez, section 3.4: equilibria as choices grow sharper"
            figures[title] = _stability(replication.stability)
        if replication.tokyo_rents is not None:
            title = "Kaneko and Ito, Figure 2.2: computed and average rents"
            figures[title] = _rents(replication.tokyo_rents)
        if replication.likelihood_ratio is not None:
            title = "Kaneko and Ito, Figure 7.1: the log likelihood ratio"
            figures[title] = _likelihood(replication.likelihood_ratio)
    return figures


def _stability(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(WIDTH, 4.6), layout="constrained")
    paths = table.groupby("varied", sort=False)
    grid = figure.subplots(2, len(paths), sharex="col", sharey="row", height_ratios=[2, 1], squeeze=False)
    for (varied, rows), (top, bottom) in zip(paths, grid.T, strict=True):
        scale = "lambda" if varied == "lambda" else "mu"
        _radii(top, rows, scale)
        found = rows.drop_duplicates(scale)
        bottom.plot(found[scale], found["equilibria"], "o-", color=INK, drawstyle="steps-mid", linewidth=1)
        bottom.set_xscale("log", base=2)
        ticks = [value for value in found[scale] if np.log2(value).is_integer()]
        bottom.set_xticks(ticks, [f"{value:g}" for value in ticks])
        bottom.minorticks_off()
        held = {
            "mu": f"μ, with λ = {rows['lambda'].iloc[0]:g}",
            "lambda": f"λ, with μ = {rows['mu'].iloc[0]:g}",
        }
        bottom.set_xlabel(held.get(str(varied), "μ = λ"))
    grid[0, 0].set(ylabel="Spectral radius", ylim=(0, 1.1 * max(1, table["spectral_radius"].max())))
    grid[1, 0].set(ylabel="Equilibria found", ylim=(0, table["equilibria"].max() + 0.5))
    grid[1, 0].yaxis.set_major_locator(MaxNLocator(4, integer=True))
    grid[0, 0].set_title("The prototype, with assumed tastes")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def _radii(axes: Axes, rows: pd.DataFrame, scale: str) -> None:
    stable = rows["spectral_radius"] < 1
    axes.plot(
        rows[scale][stable], rows["spectral_radius"][stable], "o", color=BLUE, label="Stable equilibrium"
    )
    axes.plot(
        rows[scale][~stable], rows["spectral_radius"][~stable], "X", color=RED, markersize=7, label="Unstable"
    )
    axes.axhline(1, color=GREY, linestyle="--", linewidth=1, label="Limit of stability")


def _rents(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(WIDTH, 4.8), layout="constrained")
    axes, table = figure.subplots(), table.sort_values("rank")
    label = "Listings: mean ± one deviation"
    axes.errorbar(
        table["rank"], table["mean"], table["sd"], fmt="s", color=INK, ecolor=GREY, lw=1, label=label
    )
    axes.plot(table["rank"], table["rent"], "o-", color=BLUE, label="Computed under utility (2.1)", zorder=3)
    differs = table[(table["rent"].round(1) - table["printed"]).abs() > 0.01]
    if len(differs):
        label = "Printed in PageTable 2.2, where it differs"
        axes.plot(differs["rank"], differs["printed"], "X", color=RED, markersize=8, label=label, zorder=4)
    labels = [f"{name} m² ({rank})" for name, rank in table["rank"].items()]
    axes.set_xticks(table["rank"], labels, rotation=45, ha="right", rotation_mode="anchor")
    axes.set(xlabel="Category (k), best first", ylabel="Rent, 1,000 yen a month", ylim=(0, None))
    axes.grid(axis="y")
    axes.legend()
    return figure


def _likelihood(test: LikelihoodRatio) -> Figure:
    """The observed ratio lies far beyond the simulated ones, so a strip below shows the whole range."""
    figure = Figure(figsize=(WIDTH, 4.4), layout="constrained")
    near, whole = figure.subplots(2, height_ratios=[3, 1])
    for axes in (near, whole):
        axes.hist(
            test.null,
            60,
            density=True,
            color=SKY,
            label=f"{len(test.null):,} draws, if the rents of (5.7) are true",
        )
        axes.axvline(
            test.critical_value,
            color=INK,
            linestyle="--",
            linewidth=1,
            label=f"5% point, {test.critical_value:.1f}",
        )
    whole.axvline(test.log_ratio, color=RED, linewidth=2, label=f"Tokyo's listings, {test.log_ratio:.1f}")
    near.set(ylabel="Density", xlim=(0, None))
    whole.set(xlabel="log ρ", xlim=(0, None), yticks=[], title="On a scale that reaches the listings")
    near.legend(*whole.get_legend_handles_labels())
    return figure
