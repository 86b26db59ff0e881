"""The page of a calibrated land model."""

import numpy as np
import pandas as pd

from rbsm_opt.report import charts
from rbsm_opt.report.atlas import Atlas, Layer, Measure, layers_of
from rbsm_opt.report.pages import city, contents, zones
from rbsm_opt.report.pages.general import worded
from rbsm_opt.report.parts import Contents, PageTable, Parts, Plot
from rbsm_opt.report.style import BLUE, GREY, SKY
from rbsm_opt.report.text import of_all
from rbsm_opt.studies.calibrate.result import Calibration

MODELS = {"fitted": "fitted at observed supply", "equilibrium": "the model's equilibrium"}


def fitted_against_observed(result: Calibration) -> Parts:
    tables = {"count": result.location, "rent": result.rents}
    tables = {name: table for name, table in tables.items() if table["observed"].notna().any()}
    models = [name for name in MODELS if result.location[name].notna().any()]
    figure, row = charts.canvas(3.5, len(tables))
    for axes, (measure, table) in zip(row, tables.items(), strict=True):
        handles = charts.against(axes, table["observed"], table[models], measure)
    charts.legend(figure, handles, [MODELS[name] for name in models])
    caption = "Agents by cluster, zone and type" + ", and rents by zone and type" * ("rent" in tables)
    yield Plot("fit", "Fitted against observed", f"{caption}. A perfect fit lies on the line.", figure)


def atlas(result: Calibration) -> Atlas:
    """The fit in each zone, then the figures of the calibrated model's equilibrium."""
    cells = result.location
    model = "equilibrium" if cells["equilibrium"].notna().all() else "fitted"
    gaps = city.without_noise((cells[model] - cells["observed"]).abs(), cells["observed"].max())
    totals = (cells[model] + cells["observed"]).groupby("zone", sort=False).sum().replace(0, np.nan)
    misplaced = Layer(
        Measure("misplaced", "Misplaced agents, %"), 100 * gaps.groupby("zone", sort=False).sum() / totals
    )
    figures = [] if result.equilibrium is None else zones.telling(zones.of_equilibrium(result.equilibrium))
    caption = f"Misplaced agents say how far the {model} counts are from the observed ones."
    return Atlas(
        [misplaced, *(layer for case in figures for layer in layers_of(case))],
        misplaced,
        caption + f" The other measures are those of the model's equilibrium. {zones.CAPTION}" * len(figures),
        groups=zones.groups_of(result.market),
        stills={"map": {misplaced.measure.title: misplaced}},
    )


def estimates(result: Calibration) -> Parts:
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
    yield PageTable("Table of estimates", worded(common_first), caption)


def goodness_of_fit(result: Calibration) -> Parts:
    table = pd.Series(result.fit).rename(lambda name: name.replace("_", " "))
    yield PageTable("Goodness of fit", table.rename_axis("measure").to_frame("value"))


def regulations(result: Calibration) -> Parts:
    if len(table := result.regulations):
        table = table.assign(kept=table["status"] != "broken")
        table = table.sort_values(["kept", "shadow_price"], ascending=[True, False]).drop(columns="kept")
        yield PageTable("Regulations", worded(table), "Any broken ones first, then by falling shadow price.")


@contents.register
def _(result: Calibration) -> Contents:
    sections = (fitted_against_observed, estimates, goodness_of_fit, regulations)
    return Contents(sections, result.market, atlas)
