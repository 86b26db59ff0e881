"""The pages that test methods: formulations of one market, a suite of cities, and the papers' claims."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rbsm_opt.report import charts
from rbsm_opt.report.page import Parts, Plot, Table
from rbsm_opt.report.pages.general import histories, worded
from rbsm_opt.report.papers import paper_figures
from rbsm_opt.report.style import BLUE, SKY
from rbsm_opt.report.text import number

if TYPE_CHECKING:
    from rbsm_opt.studies.compare import Comparison
    from rbsm_opt.studies.replicate import Replication
    from rbsm_opt.studies.suite import SuiteComparison

FACTORS = {
    "size": "Bids",
    "sharpness": "mu and lambda",
    "externality": "Externalities",
    "room": "Limits that bind",
}


def formulations(result: Comparison) -> Parts:
    caption = "Each from a cold start. Distance is the largest relative difference from the others."
    yield Table("Formulations", worded(result.table.drop(columns="message")), caption)
    runs = {name: found.run for name, found in result.results.items()}
    if any(hasattr(found, "regression") for found in result.results.values()):  # estimates, with a loss
        caption = "How far each search's loss lies above the least that any of them found."
        yield from histories(runs, caption, min(min(run.history, default=np.inf) for run in runs.values()))
    else:
        yield from histories(runs, "Each solver measures its own error, so compare slopes, not levels.")
    seconds = result.table.loc[list(runs), ["build_seconds", "solve_seconds"]]
    seconds.columns = ["building", "solving and checking"]
    figure = charts.stacked({"": seconds}, "Seconds", [SKY, BLUE])
    yield Plot("time", "Time", "One run of each formulation that solved the model.", figure)


def profiles(result: SuiteComparison) -> Parts:
    caption = "Each run starts cold. Times are the processor's, over the solved runs. "
    caption += "A ratio is to a city's best."
    yield Table("Methods", worded(result.methods), caption)
    table = result.profiles.rename(np.log10)
    table.loc[1.05 * table.index[-1] + 0.05] = table.iloc[-1]
    labels = {"xlabel": "Time, as a multiple of the city's best", "ylabel": "Share of cities"}
    figure = charts.lines({"": table}, ylim=(-0.03, 1.05), **labels)
    for line in figure.axes[0].lines:
        line.set(drawstyle="steps-post", markevery=[-1])
    charts.in_powers(figure.axes[0].xaxis)
    caption = "After Dolan and Moré: a curve starts at the share solved fastest, and ends at that solved."
    yield Plot("profiles", "Performance profiles", caption, figure)


def times(result: SuiteComparison) -> Parts:
    if len(table := result.times):
        logarithms = table.clip(1e-3).apply(np.log10).rename(np.log10)
        figure = charts.lines({"": logarithms}, xlabel="Bids: agents x types x zones", ylabel="Seconds")
        charts.in_powers(figure.axes[0].xaxis)
        charts.in_powers(figure.axes[0].yaxis)
        caption = "The median of the solved runs. Both scales are logarithmic."
        yield Plot("times", "Time against size", caption, figure)


def success(result: SuiteComparison) -> Parts:
    if len(table := result.success):
        factors = {key: table.xs(key)[:: -1 if key == "room" else 1] for key in table.index.unique("factor")}
        panels = {
            FACTORS[key]: rows.drop(columns="binding").reset_index(drop=True) for key, rows in factors.items()
        }
        figure = charts.lines(panels, ylim=(-0.05, 1.08), xmargin=0.12)
        for axes, (key, rows) in zip(figure.axes, factors.items(), strict=True):
            levels = rows["binding"].map("{:.0%}".format) if key == "room" else rows.index.map(number)
            places = charts.spaced(range(len(rows)), 16 // len(factors))
            axes.set_xticks(places, np.array(levels)[places])
        figure.axes[0].set_ylabel("Share solved")
        caption = "A run past its limits counts as a failure."
        yield Plot("success", "Success against difficulty", caption, figure)


def failures(result: SuiteComparison) -> Parts:
    caption = "Each passed the check. Distance is the largest relative gap from the city's first."
    yield Table("Different equilibria", result.equilibria.reset_index(), caption)
    runs = result.runs[result.runs["status"] != "solved"]
    shown = runs[["city", "method", "status", "seconds"]]
    yield Table("Runs that were not solved", shown, notes=list(runs["reason"].fillna("")))


def verdicts(result: Replication) -> Parts:
    table = pd.crosstab(result.table["paper"], result.table["verdict"])
    table = table.reindex(index=list(result.papers), columns=result.counts.index, fill_value=0)
    yield Table("Verdicts", table.rename(index=result.papers))


def figures_of_the_papers(result: Replication) -> Parts:
    for title, figure in paper_figures(result).items():
        yield Plot(title, title, "Drawn from this run's numbers.", figure)


def claims(result: Replication) -> Parts:
    """A note stands under its item, where it has room."""
    for paper, rows in result.table.groupby("paper", sort=False):
        table = rows[["source", "item", "printed", "ours", "tolerance", "verdict"]]
        digits = {name: table[name].map(_digits, na_action="ignore") for name in ("ours", "tolerance")}
        yield Table(result.papers[str(paper)], table.assign(**digits), notes=list(rows["note"]))


def _digits(value: float) -> str:
    """Enough to set against a printed figure."""
    return format(value, ",.0f" if 1e5 <= abs(value) < 1e12 else ",.6g" if abs(value) >= 1e-3 else ".2g")
