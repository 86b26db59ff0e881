"""The page of several formulations of one market."""

from dataclasses import replace

from rbsm_opt.report import charts
from rbsm_opt.report.pages import contents, contents_of
from rbsm_opt.report.pages.general import histories, worded
from rbsm_opt.report.parts import Contents, PageTable, Parts, Plot
from rbsm_opt.report.style import BLUE, SKY
from rbsm_opt.studies.compare import Comparison


def formulations(result: Comparison) -> Parts:
    caption = "Each from a cold start. Distance is the largest relative difference from the others."
    yield PageTable("Formulations", worded(result.table.drop(columns="message")), caption)


def convergence(result: Comparison) -> Parts:
    runs = {name: found.run for name, found in result.results.items()}
    if not any(contents_of(found).records_loss for found in result.results.values()):
        yield from histories(runs)
        return
    least = min((loss for run in runs.values() for loss in run.history), default=0.0)
    excess = {
        name: replace(run, history=tuple(loss - least for loss in run.history)) for name, run in runs.items()
    }
    for plot in histories(excess):
        yield replace(plot, caption="How far each search's loss lies above the least that any of them found.")


def time(result: Comparison) -> Parts:
    seconds = result.table.loc[list(result.results), ["build_seconds", "solve_seconds"]]
    figure, (axes,) = charts.rows(list(seconds.index), "Seconds")
    charts.legend(figure, charts.stacked(axes, seconds, [SKY, BLUE]), ["building", "solving and checking"])
    yield Plot("time", "Time", "One run of each formulation that solved the model.", figure)


@contents.register
def _(result: Comparison) -> Contents:
    return Contents((formulations, convergence, time))
