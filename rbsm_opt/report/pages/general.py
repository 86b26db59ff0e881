"""Sections that fit any result."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.core import Result, Run
from rbsm_opt.report import charts
from rbsm_opt.report.atlas import Atlas
from rbsm_opt.report.parts import PageTable, Parts, Plot
from rbsm_opt.report.style import COLOURS, MARKERS

FLOOR = 1e-16  # where an error of 0 is drawn


def histories(runs: Mapping[str, Run]) -> Iterator[Plot]:
    """Each solver's error by iteration. Powers of ten are plotted, since a log axis is slow to draw."""
    errors = {name: run.history for name, run in runs.items() if len(run.history) > 1}
    if not errors:
        return
    figure, (axes,) = charts.canvas(2.2 if len(errors) == 1 else 3.0)
    handles, lengths = [], [len(history) for history in errors.values()]
    for history, marker, colour in zip(errors.values(), MARKERS, COLOURS, strict=False):
        powers = np.log10(np.maximum(history, FLOOR))
        handles += axes.plot(powers, marker=marker, color=colour, ms=4, markevery=max(len(history) // 25, 1))
    charts.numbered(axes.xaxis, whole=True)
    charts.numbered(axes.yaxis, 5, whole=True)
    axes.yaxis.set_major_formatter(lambda power, _: f"1e{power:.0f}" if power else "1")
    step = "Iteration" if all(len(errors[name]) >= runs[name].iterations for name in errors) else "Round"
    low, high = axes.dataLim.intervaly
    axes.set(xlabel=step, ylabel="Error", ylim=(np.floor(low) - 0.4, np.ceil(high) + 0.4))
    if max(lengths) > 8 * min(lengths) + 40:  # or the quick ones would be one upright stroke
        axes.set_xscale("function", functions=(lambda x: np.arcsinh(x / 3), lambda x: 3 * np.sinh(x)))
        ticks = [0, *(tick * 10**n for n in range(7) for tick in (2, 5, 10) if tick * 10**n < max(lengths))]
        axes.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
        axes.set(xlim=(0, 1.1 * max(lengths)), xlabel=f"{step}, on a compressed scale")
    axes.grid(axis="y")
    caption = "The solver's own measure of error, as it went."
    if len(errors) > 1:
        charts.legend(figure, handles, list(errors)[: len(handles)])
        caption = "Each solver measures its own error, so compare slopes, not levels."
    if any((np.diff(np.log10(np.maximum(history, FLOOR))) > 4).any() for history in errors.values()):
        caption += " A leap upward starts another solve."
    yield Plot("convergence", "Convergence" + " by formulation" * (len(errors) > 1), caption, figure)


def convergence(result: Result) -> Parts:
    yield from histories({result.run.formulation: result.run})


def check(result: Any) -> Parts:
    errors = pd.Series(result.residuals, dtype=float).rename(lambda name: name.replace("_", " "))
    table = errors.rename_axis("condition").to_frame("largest error")
    yield PageTable("The check", table, "Computed apart from the solver, from the result alone.")


def worded(table: pd.DataFrame) -> pd.DataFrame:
    """With spaces in the headings, which must be ours and not the user's."""
    return table.rename(columns=lambda name: name.replace("_", " "))


def by_zone(atlas: Atlas) -> Iterator[PageTable]:
    """The listed layers of each submarket. Attributes go with the first. One of only zeros is left out."""
    parts: dict[str, dict[str, pd.Series]] = {}
    for layer in atlas.listed:
        measure = layer.measure
        submarket = next(iter(parts), "") if measure.heading else measure.of
        parts.setdefault(submarket, {})[str(measure) if measure.heading else measure.title] = layer.values
    for submarket, columns in parts.items():
        table = pd.DataFrame(columns).rename_axis("zone")
        if not table.any(axis=None):
            continue
        table = table.sort_values(table.columns[0], ascending=False, kind="stable")
        table = pd.concat([atlas.groups.reindex(table.index), table], axis=1)
        title = ": ".join(filter(None, [atlas.listed_as, submarket]))
        yield PageTable(title, table, "A click on a heading sorts by it.")


def tables(result: Result) -> Parts:
    for name, table in result.tables().items():
        yield PageTable(name.replace("_", " ").capitalize(), table)


SECTIONS = (convergence, tables)
