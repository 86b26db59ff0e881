"""The page of a forecast that was scored against later years."""

from rbsm_opt.report import charts
from rbsm_opt.report.maps import maps
from rbsm_opt.report.pages import contents
from rbsm_opt.report.parts import Contents, Parts, Plot, Table
from rbsm_opt.studies.backcast import RULES, Backcast
from rbsm_opt.tables.shapes import Shapes

HEADERS = {
    "misplaced": "misplaced, %",
    "misplaced_by_zone": "in the wrong zone, %",
    "mean_zone_error": "mean error of a zone",
}


def scores(result: Backcast, _: object) -> Parts:
    table = (result.scores * [100, 100, 1]).rename(columns=HEADERS).rename(index=RULES, level="method")
    yield Table("Scores", table, "An agent is misplaced if it is in the wrong zone or cluster.", most=None)


def errors(result: Backcast, shapes: Shapes | None) -> Parts:
    year = result.scores.index.unique("period")[-1]
    zones = result.zones.query("period == @year").droplevel("period")
    if shapes is not None:
        relative = 200 * zones["error"] / (zones["forecast"] + zones["observed"])
        figure = maps(shapes, {"Error, agents": zones["error"], "Error, %": relative}, signed=True)
        caption = f"Forecast less observed in {year}. The percentage is of the mean of the two."
        yield Plot("map", "Map of the errors", caption, figure)
    figure, (axes,) = charts.canvas(3.5)
    methods = ["forecast", "constant_shares"]
    handles = charts.against(axes, zones["observed"], zones[methods], "count")
    charts.legend(figure, handles, [RULES.get(name, name) for name in methods])
    yield Plot("fit", "Forecast against observed", f"Agents by zone in {year}.", figure)
    worst = zones.iloc[(-zones["error"].abs()).argsort(kind="stable")]
    yield Table("Largest errors", worst[["observed", "forecast", "error"]], f"By zone in {year}.")


@contents.register
def _(result: Backcast) -> Contents:
    return Contents((scores, errors), result)
