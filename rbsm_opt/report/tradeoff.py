"""The plot of a trade-off between two policy objectives."""

from __future__ import annotations

from typing import TYPE_CHECKING

from matplotlib.figure import Figure

from rbsm_opt.report import charts
from rbsm_opt.report.charts import BLUE, INK, styled

if TYPE_CHECKING:
    from rbsm_opt.policy import TradeOff

__all__ = ["trade_off_figure"]


def trade_off_figure(curve: TradeOff) -> Figure:
    """The first objective against the second, with the baseline. A failed point leaves a gap.

    Parameters
    ----------
    curve
        What `trade_off` returned.

    Returns
    -------
    matplotlib Figure
    """
    with styled():
        (figure, (axes,)), table = charts.canvas(3.7), curve.table
        axes.plot(table["second"], table["first"], "o-", color=BLUE)
        axes.plot(curve.baseline[1], curve.baseline[0], "s", color=INK)
        for point, row in table.dropna(subset="first").iterrows():
            axes.annotate(str(point), (row["second"], row["first"]), (5, 5), textcoords="offset points")
        first, second = (f"{name}, to {sense}" for name, sense in zip(curve.names, curve.senses, strict=True))
        axes.set(xlabel=second, ylabel=first, xmargin=0.08, ymargin=0.08)
        axes.grid()
        return charts.legend(figure, axes.lines, ["best policies", "baseline"])
