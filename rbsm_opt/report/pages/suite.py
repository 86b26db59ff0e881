"""The page of many methods on many cities."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axis import Axis

from rbsm_opt.report import charts
from rbsm_opt.report.pages import contents
from rbsm_opt.report.pages.general import worded
from rbsm_opt.report.parts import Contents, PageTable, Parts, Plot
from rbsm_opt.report.style import COLOURS, MARKERS
from rbsm_opt.studies.suite import SuiteComparison

AXES = {
    "size": "Bids",
    "sharpness": "mu and lambda",
    "externality": "Externalities",
    "room": "Limits that bind",
}


def _style(n: int) -> dict[str, Any]:
    """Marks differ in size, so that those which coincide all show."""
    colour, marker, dashes = (
        COLOURS[n % len(COLOURS)],
        MARKERS[n % len(MARKERS)],
        "--" if n >= len(COLOURS) else "-",
    )
    return {"color": colour, "marker": marker, "ls": dashes, "ms": max(8 - 0.8 * n, 3), "mfc": "none"}


def _in_powers(axis: Axis) -> None:
    """For an axis on which logarithms are plotted."""
    low, high = axis.get_view_interval()
    steps = (1, 2, 5) if high - low < 2.5 else (1,)
    ticks = [step * 10.0**n for n in range(-4, 10) for step in steps if low <= np.log10(step) + n <= high]
    ticks = ticks or [float(f"{10 ** ((low + high) / 2):.2g}")]
    axis.set_ticks(np.log10(ticks), [f"{tick:,.10g}" for tick in ticks])


def methods(result: SuiteComparison) -> Parts:
    caption = (
        "Each run starts cold. Times are the processor's, over the solved runs. A ratio is to a city's best."
    )
    yield PageTable("Methods", worded(result.methods), caption)


def profiles(result: SuiteComparison) -> Parts:
    table, (figure, (axes,)) = result.profiles, charts.canvas(3.2)
    ratios = np.log10(table.index.to_numpy())
    ratios, table = np.append(ratios, 1.05 * ratios[-1] + 0.05), pd.concat([table, table.tail(1)])
    handles = [
        axes.step(ratios, table[name], where="post", markevery=[-1], **_style(n))[0]
        for n, name in enumerate(table)
    ]
    axes.set(xlabel="Time, as a multiple of the city's best", ylabel="Share of cities", ylim=(-0.03, 1.05))
    axes.grid()
    _in_powers(axes.xaxis)
    charts.legend(figure, handles, table.columns)
    caption = "After Dolan and Moré: a curve starts at the share solved fastest, and ends at that solved."
    yield Plot("profiles", "Performance profiles", caption, figure)


def times(result: SuiteComparison) -> Parts:
    if not len(table := result.times):
        return
    figure, (axes,) = charts.canvas(3.2)
    sizes = np.log10(table.index.to_numpy(float))
    handles = [
        axes.plot(sizes, np.log10(table[name].clip(1e-3)), **_style(n))[0] for n, name in enumerate(table)
    ]
    axes.set(xlabel="Bids: agents x types x zones", ylabel="Seconds")
    axes.grid()
    for axis in axes.xaxis, axes.yaxis:
        _in_powers(axis)
    charts.legend(figure, handles, table.columns)
    yield Plot(
        "times", "Time against size", "The median of the solved runs. Both scales are logarithmic.", figure
    )


def success(result: SuiteComparison) -> Parts:
    if not len(table := result.success):
        return
    factors, names = table.index.unique("factor"), table.columns[1:]
    figure, panels = charts.canvas(2.8, len(factors), sharey=True)
    for axes, factor in zip(panels, factors, strict=True):
        rows = pd.DataFrame(table.loc[factor])[:: -1 if factor == "room" else 1]
        handles = [axes.plot(rows[name].to_numpy(), **_style(n))[0] for n, name in enumerate(names)]
        labels = (
            [f"{share:.0%}" for share in rows["binding"]]
            if factor == "room"
            else [f"{x:,.10g}" for x in rows.index]
        )
        every = -(-len(rows) * len(factors) // 16)
        axes.set_xticks(range(0, len(rows), every), labels[::every])
        axes.set(xlabel=AXES[factor], ylim=(-0.05, 1.08))
        axes.margins(x=0.12)
        axes.grid(axis="y")
    panels[0].set_ylabel("Share solved")
    charts.legend(figure, handles, names)
    yield Plot("success", "Success against difficulty", "A run past its limits counts as a failure.", figure)


def equilibria(result: SuiteComparison) -> Parts:
    if len(result.equilibria):
        caption = "Each passed the check. Distance is the largest relative gap from the city's first."
        yield PageTable("Different equilibria", result.equilibria.reset_index(), caption)


def failures(result: SuiteComparison) -> Parts:
    if len(runs := result.runs[result.runs["status"] != "solved"]):
        shown = runs[["city", "method", "status", "seconds"]]
        yield PageTable("Runs that were not solved", shown, notes=list(runs["reason"].fillna("")))


@contents.register
def _(result: SuiteComparison) -> Contents:
    return Contents((methods, profiles, times, success, equilibria, failures))
