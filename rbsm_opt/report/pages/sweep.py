"""The page of many scenarios."""

import pandas as pd
from matplotlib.figure import Figure

from rbsm_opt.land import LandMarket
from rbsm_opt.report import charts
from rbsm_opt.report.atlas import CHANGE, Atlas, Measure, View, layers_of, titled
from rbsm_opt.report.pages import contents
from rbsm_opt.report.pages.zones import TITLES, groups_of
from rbsm_opt.report.parts import Contents, PageTable, Parts, Plot
from rbsm_opt.report.style import BLUE
from rbsm_opt.report.text import cell, label, of_all
from rbsm_opt.studies.sweep import Sweep

MOST_LINES = 7


def measures(sweep: Sweep) -> Parts:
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
        note = sweep.rent_note * (measure in ("mean_rent", "total_profit"))
        yield Plot(measure, title, f"{caption} {note}".strip(), figure)


def effects(sweep: Sweep) -> Parts:
    """Of a long table, the rows that change most."""
    for title, table in sweep.effects().items():
        shown = table.iloc[:, :MOST_LINES].round(6).rename(columns=lambda number: f"scenario {number}")
        caption = "Against the baseline." + of_all(shown.shape[1], table.shape[1], "the first scenarios")
        if len(shown) > charts.ROWS:
            shown = shown.loc[shown.abs().max(axis=1).sort_values(ascending=False).index]
            caption += " The largest changes come first."
        yield PageTable(title, shown.rename_axis(columns=None), f"{caption} {sweep.rent_note}".strip())


def atlas(sweep: Sweep) -> Atlas:
    """Each scenario against the baseline. It opens with that in which rents change most."""
    table, layers = sweep.results["rent_changes_by_zone"], []
    table = table.assign(
        rent=table["rent_change"].round(9), units=(table["units"] - table["baseline_units"]).round(7)
    )
    for number, rows in table.set_index("zone").groupby("scenario"):
        parts = list(rows.groupby("submarket", sort=False)) if "submarket" in rows else [("", rows)]
        figures = {
            Measure(key, TITLES[key], str(name)): part[key]
            for name, part in parts
            for key in ("rent", "units")
        }
        layers += layers_of(figures, View(CHANGE, "Change from the baseline"), number)
    most = str(table["rent"].abs().groupby(table["scenario"]).sum().idxmax())
    shown = [layer for layer in layers if layer.period == most]
    still = dict(list(titled(shown, "rent", before="Change in ").items())[:3])
    caption = f"Changes from the baseline. Rents are weighted by the baseline's units. {sweep.rent_note}"
    market = sweep.market if isinstance(sweep.market, LandMarket) else None
    described = {
        str(number): ", ".join(f"{axis} = " * (axis != "name") + cell(value) for axis, value in row.items())
        for number, row in sweep.table[sweep.axes].to_dict("index").items()
    }
    return Atlas(
        layers, shown[0], caption, "Scenario", groups_of(market), {"map": still}, described=described
    )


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


def scenarios(sweep: Sweep) -> Parts:
    table = sweep.table[[*sweep.axes, "status", *sweep.measures, *["rent_basis"] * bool(sweep.rent_note)]]
    yield PageTable("Scenarios", table.round(dict.fromkeys(sweep.measures, 9)))


@contents.register
def _(result: Sweep) -> Contents:
    mapped = (
        result.market if isinstance(result.market, LandMarket) and "rent_changes" in result.results else None
    )
    return Contents((measures, effects, scenarios), mapped, atlas if mapped else None)
