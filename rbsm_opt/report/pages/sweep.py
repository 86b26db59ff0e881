"""The page of many scenarios."""

import pandas as pd
from matplotlib.figure import Figure

from rbsm_opt.report import charts
from rbsm_opt.report.pages import contents
from rbsm_opt.report.parts import Contents, Parts, Plot, Table
from rbsm_opt.report.style import BLUE
from rbsm_opt.report.text import cell, label, of_all
from rbsm_opt.studies.sweep import Sweep

MOST_LINES = 7


def measures(sweep: Sweep, _: object) -> Parts:
    """Lines along the axis of numbers that has the most values, or else a row for each scenario."""
    table = sweep.table
    numeric = [axis for axis in sweep.axes if table[axis].dtype.kind in "if" and table[axis].notna().all()]
    along = max(numeric, key=lambda axis: table[axis].nunique(), default=None)
    for measure in sweep.measures:
        values, title = table[measure].astype(float).round(9), measure.replace("_", " ").capitalize()
        title += " limits" * (measure == "binding")
        if values.nunique() < min(values.count(), 2) or values.isna().all():
            continue
        if along is not None and table[along].nunique() > 1 and not table.duplicated(sweep.axes).any():
            figure, caption = _lines(table[sweep.axes], along, values, title)
        else:
            figure, caption = _rows(table[sweep.axes], values.dropna(), title)
        yield Plot(measure, title, caption, figure)


def _names(axes: pd.DataFrame) -> pd.Series:
    rows = axes.astype(object).itertuples(index=False, name=None) if axes.shape[1] else [()] * len(axes)
    return pd.Series([", ".join(filter(None, map(cell, row))) for row in rows], axes.index)


def _lines(scenarios: pd.DataFrame, along: str, values: pd.Series, title: str) -> tuple[Figure, str]:
    others = scenarios.drop(columns=along)
    keys = [others[name].astype(str) for name in others] or [pd.Series("", values.index)]
    groups = values.groupby(keys, sort=False)
    names, curves = _names(others), [rows for _, rows in groups]
    shown = curves[:: -(-len(curves) // MOST_LINES)]
    figure, (axes,) = charts.canvas(2.6)
    handles = []
    for n, rows in enumerate(shown):
        curve = rows.set_axis(scenarios.loc[rows.index, along]).sort_index()
        handles.append(charts.line(axes, curve, n))
    axes.set(xlabel=label(along, 80), ylabel=title)
    charts.numbered(axes.yaxis, whole=bool((values.dropna() % 1 == 0).all()))
    if others.shape[1]:
        charts.legend(figure, handles, [names[rows.index[0]] for rows in shown], ", ".join(others.columns))
    caption = " One that failed leaves a gap." if values.isna().any() else ""
    return figure, f"Each mark is a scenario.{caption}" + of_all(len(shown), len(curves), "evenly chosen")


def _rows(scenarios: pd.DataFrame, values: pd.Series, title: str) -> tuple[Figure, str]:
    shown, names = values[values.index.isin(values.nlargest(charts.ROWS).index)], _names(scenarios)
    figure, (axes,) = charts.rows([f"{n}. {names[n]}" for n in shown.index], title)
    axes.plot(shown.to_numpy(), range(len(shown)), "o", color=BLUE, ms=7)
    axes.grid(axis="y")
    return figure, "By scenario, of those solved." + of_all(len(shown), len(values), "the highest")


def scenarios(sweep: Sweep, _: object) -> Parts:
    table = sweep.table[[*sweep.axes, "status", *sweep.measures]].round(dict.fromkeys(sweep.measures, 9))
    yield Table("Scenarios", table, most=30)


@contents.register
def _(result: Sweep) -> Contents:
    return Contents((measures, scenarios))
