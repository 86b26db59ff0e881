"""The plot of a trade-off between two policy objectives."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd
from matplotlib.figure import Figure

from rbsm_opt.report import charts
from rbsm_opt.report.charts import styled
from rbsm_opt.report.labels import stated
from rbsm_opt.report.rows import BLUE, INK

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
    (up, first), (across, second) = points_of(curve).items()
    with styled():
        figure, (axes,) = charts.canvas(3.7)
        axes.plot(second.drop(0), first.drop(0), "o-", color=BLUE)
        axes.plot(second[0], first[0], "s", color=INK)
        for point in first.drop(0).dropna().index:
            axes.annotate(str(point), (second[point], first[point]), (5, 5), textcoords="offset points")
        axes.set(xlabel=f"{across}, to {curve.senses[1]}", ylabel=f"{up},\nto {curve.senses[0]}")
        axes.grid()
        return charts.legend(figure, axes.lines, ["best policies", "baseline"])


def points_of(curve: TradeOff) -> pd.DataFrame:
    """The two objectives as they are shown. The baseline is point 0."""
    points = curve.table[["first", "second"]].set_axis(list(curve.names), axis=1)
    points.loc[0] = curve.baseline
    units, both = curve.results[1].market.units, zip(curve.names, curve._words, strict=True)
    columns = [stated(points[[name]], units, words.submarket, {name: words.form}) for name, words in both]
    return pd.concat(columns, axis=1).sort_index()
