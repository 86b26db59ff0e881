"""The page of several formulations of one market."""

from rbsm_opt.report import charts
from rbsm_opt.report.pages.general import histories, worded
from rbsm_opt.report.parts import Parts, Plot, Table
from rbsm_opt.report.style import BLUE, SKY
from rbsm_opt.studies.compare import Comparison


def formulations(result: Comparison, _: object) -> Parts:
    caption = "Each from a cold start. Distance is the largest relative difference from the others."
    yield Table("Formulations", worded(result.table.drop(columns="message")), caption, most=None)


def convergence(result: Comparison, _: object) -> Parts:
    yield from histories({name: found.run.history for name, found in result.results.items()})


def time(result: Comparison, _: object) -> Parts:
    seconds = result.table.loc[list(result.results), ["build_seconds", "solve_seconds"]]
    figure, (axes,) = charts.rows(list(seconds.index), "Seconds")
    charts.legend(figure, charts.stacked(axes, seconds, [SKY, BLUE]), ["building", "solving and checking"])
    yield Plot("time", "Time", "One run of each formulation that solved the model.", figure)


SECTIONS = (formulations, convergence, time)
