"""The page of a forecast that was scored against later years."""

from rbsm_opt.report import charts
from rbsm_opt.report.atlas import Atlas, Measure, layers_of
from rbsm_opt.report.pages import contents
from rbsm_opt.report.parts import Contents, PageTable, Parts, Plot
from rbsm_opt.studies.backcast import RULES, Backcast

HEADERS = {
    "misplaced": "misplaced, %",
    "misplaced_by_zone": "in the wrong zone, %",
    "mean_zone_error": "mean error of a zone",
}


def scores(result: Backcast) -> Parts:
    table = (result.scores * [100, 100, 1]).rename(columns=HEADERS).rename(index=RULES, level="method")
    yield PageTable("Scores", table, "An agent is misplaced if it is in the wrong zone or cluster.")


def atlas(result: Backcast) -> Atlas:
    layers = []
    for year in result.scores.index.unique("period"):
        zones, cells = (table.loc[[year]].droplevel("period") for table in (result.zones, result.location))
        figures = {
            Measure("error", "Error, agents", signed=True): zones["error"],
            Measure("percent_error", "Error, %", signed=True): (
                200 * zones["error"] / (zones["forecast"] + zones["observed"])
            ),
            Measure("observed", "Observed agents"): zones["observed"],
            Measure("forecast", "Forecast agents"): zones["forecast"],
        }
        for cluster, error in (cells["forecast"] - cells["observed"]).unstack("agent", sort=False).items():
            figures[Measure("error", "Error", str(cluster), "Clusters", signed=True)] = error
        layers += (last := layers_of(figures, period=year))
    caption = "An error is the forecast less what was observed. Its percentage is of the mean of the two."
    still = {layer.measure.title: layer for layer in last[:2]}
    return Atlas(layers, last[0], caption, stills={"map": still})


def errors(result: Backcast) -> Parts:
    year = result.scores.index.unique("period")[-1]
    zones = result.zones.query("period == @year").droplevel("period")
    figure, (axes,) = charts.canvas(3.5)
    methods = ["forecast", "constant_shares"]
    handles = charts.against(axes, zones["observed"], zones[methods], "count")
    charts.legend(figure, handles, [RULES.get(name, name) for name in methods])
    yield Plot("fit", "Forecast against observed", f"Agents by zone in {year}.", figure)
    worst = zones.iloc[(-zones["error"].abs()).argsort(kind="stable")]
    yield PageTable("Largest errors", worst[["observed", "forecast", "error"]], f"By zone in {year}.")


@contents.register
def _(result: Backcast) -> Contents:
    return Contents((scores, errors), result, atlas)
