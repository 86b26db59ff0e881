"""Sections that fit any result."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.core import Result, Run
from rbsm_opt.report import charts
from rbsm_opt.report.atlas import Atlas
from rbsm_opt.report.page import Parts, Plot, Table
from rbsm_opt.report.text import joined

FLOOR = 1e-16  # where an error of 0 is drawn


def histories(runs: Mapping[str, Run], caption: str, least: float = 0.0) -> Parts:
    """Each solver's error by iteration, above the `least`."""
    if not (runs := {name: run for name, run in runs.items() if len(run.history) > 1}):
        return
    powers = {name: (pd.Series(run.history) - least).clip(FLOOR).map(np.log10) for name, run in runs.items()}
    step = "Iteration" if all(len(run.history) >= run.iterations for run in runs.values()) else "Round"
    figure = charts.lines({"": powers}, xlabel=step, ylabel="Error")
    (axes,), lengths = figure.axes, [len(run.history) for run in runs.values()]
    charts.numbered(axes.xaxis, whole=True)
    charts.in_powers(axes.yaxis)
    if max(lengths) > 8 * min(lengths) + 40:  # or the quick ones would be one upright stroke
        axes.set_xscale("asinh", linear_width=3)
        axes.set(xlim=(0, 1.1 * max(lengths)), xlabel=f"{step}, on a compressed scale")
        axes.xaxis.set_major_formatter("{x:,.0f}")
    if any((curve.diff() > 4).any() for curve in powers.values()):
        caption += " A leap upward starts another solve."
    title = "Convergence by formulation" if len(runs) > 1 else "Convergence"
    yield Plot("convergence", title, caption, figure)


def convergence(result: Result) -> Parts:
    yield from histories({"": result.run}, "The solver's own measure of error, as it went.")


def check(result: Any) -> Parts:
    table = listed(result.residuals, "condition", "largest error")
    yield Table("The check", table, "Computed apart from the solver, from the result alone.")


def tables(result: Result) -> Parts:
    for name, table in result.tables().items():
        yield Table(name.replace("_", " ").capitalize(), table)


def worded(table: pd.DataFrame) -> pd.DataFrame:
    """With spaces in the headings, which must be ours and not the user's."""
    return table.rename(columns=lambda name: name.replace("_", " "))


def listed(values: Mapping[str, Any], key: str, heading: str) -> pd.DataFrame:
    return worded(pd.DataFrame(values, [heading])).T.rename_axis(key)


def by_zone(atlas: Atlas) -> Iterator[Table]:
    """The listed layers of each submarket. Attributes go with the first. One of only zeros is left out."""
    parts: dict[str, dict[str, pd.Series]] = {}
    for title, layers in atlas.listed.items():
        for measure, values in ((layer.measure, layer.values) for layer in layers):
            part = next(iter(parts), title) if measure.heading else joined(": ", title, measure.of)
            parts.setdefault(part, {})[str(measure) if measure.heading else measure.title] = values
    for title, columns in parts.items():
        if (table := pd.DataFrame(columns).rename_axis("zone")).any(axis=None):
            table = table.sort_values(table.columns[0], ascending=False, kind="stable")
            table = pd.concat([atlas.groups.reindex(table.index), table], axis=1)
            yield Table(title, table, "A click on a heading sorts by it.")
