"""The page of a calibrated land model."""

import numpy as np
import pandas as pd

from rbsm_opt.report import charts
from rbsm_opt.report.maps import maps
from rbsm_opt.report.pages import city, contents
from rbsm_opt.report.pages.general import worded
from rbsm_opt.report.parts import Contents, Parts, Plot, Table
from rbsm_opt.report.style import BLUE, GREY, SKY
from rbsm_opt.report.text import of_all
from rbsm_opt.studies.calibrate.result import Calibration
from rbsm_opt.tables.shapes import Shapes

MODELS = {"fitted": "fitted at observed supply", "equilibrium": "the model's equilibrium"}


def fitted_against_observed(result: Calibration, _: object) -> Parts:
    tables = {"count": result.location, "rent": result.rents}
    tables = {name: table for name, table in tables.items() if table["observed"].notna().any()}
    models = [name for name in MODELS if result.location[name].notna().any()]
    figure, row = charts.canvas(3.5, len(tables))
    for axes, (measure, table) in zip(row, tables.items(), strict=True):
        handles = charts.against(axes, table["observed"], table[models], measure)
    charts.legend(figure, handles, [MODELS[name] for name in models])
    caption = "Agents by cluster, zone and type" + ", and rents by zone and type" * ("rent" in tables)
    yield Plot("fit", "Fitted against observed", f"{caption}. A perfect fit lies on the line.", figure)


def zone_map(result: Calibration, shapes: Shapes | None) -> Parts:
    if shapes is None:
        return
    cells = result.location
    model = "equilibrium" if cells["equilibrium"].notna().all() else "fitted"
    gaps = city.without_noise((cells[model] - cells["observed"]).abs(), cells["observed"].max())
    totals = (cells[model] + cells["observed"]).groupby("zone").sum().replace(0, np.nan)
    figure = maps(shapes, {"Misplaced agents, %": 100 * gaps.groupby("zone").sum() / totals})
    yield Plot("map", "Map", f"How far the {model} counts are from the observed ones, in each zone.", figure)


def estimates(result: Calibration, _: object) -> Parts:
    table = result.estimates[result.estimates["status"] != "reference"]
    kinds = table.index.get_level_values("parameter")
    if len(tastes := table[kinds == "taste"]) and (tastes["status"] == "estimated").all():
        table = table[kinds != "difference"]  # the tastes say the same
    known = table[(table["status"] == "estimated") & np.isfinite(table["std_error"])]
    if len(known):
        shown = known.loc[charts.largest(known["estimate"] / known["std_error"]).index]
        figure, (axes,) = charts.rows(list(shown.index), "Estimate")
        charts.strips(axes, shown["low"], shown["high"], SKY, 0.3).sticky_edges.x.clear()
        axes.plot(shown["estimate"].to_numpy(), range(len(shown)), "o", color=BLUE)
        axes.axvline(0, color=GREY, linewidth=0.8)
        caption = "With 95% intervals, each in the units of its term."
        yield Plot(
            "estimates",
            "Estimates",
            caption + of_all(len(shown), len(known), "those furthest from 0 in standard errors"),
            figure,
        )
    common_first = table.iloc[(table.index.get_level_values("agent") != "").argsort(kind="stable")]
    caption = "Without rows that repeat others." if len(table) < len(result.estimates) else ""
    yield Table("Table of estimates", worded(common_first), caption, most=24)


def goodness_of_fit(result: Calibration, _: object) -> Parts:
    table = pd.Series(result.fit).rename(lambda name: name.replace("_", " "))
    yield Table("Goodness of fit", table.rename_axis("measure").to_frame("value"), most=None)


def regulations(result: Calibration, _: object) -> Parts:
    if len(table := result.regulations):
        table = table.assign(kept=table["status"] != "broken")
        table = table.sort_values(["kept", "shadow_price"], ascending=[True, False]).drop(columns="kept")
        yield Table("Regulations", worded(table), "Any broken ones first, then by falling shadow price.")


@contents.register
def _(result: Calibration) -> Contents:
    sections = (fitted_against_observed, zone_map, estimates, goodness_of_fit, regulations)
    return Contents(sections, result.market)
