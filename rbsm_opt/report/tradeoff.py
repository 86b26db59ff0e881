"""The plot of a trade-off between two policy objectives."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd
from matplotlib.figure import Figure

from rbsm_opt.report import charts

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
    table, (first, second) = curve.table, curve.baseline
    paths = {"best policies": table.set_index("second")["first"], "baseline": pd.Series({second: first})}
    ylabel, xlabel = (f"{name}, to {sense}" for name, sense in zip(curve.names, curve.senses, strict=True))
    with charts.styled():
        figure = charts.lines({"": paths}, xlabel=xlabel, ylabel=ylabel, xmargin=0.08, ymargin=0.12)
        for point, place in table[["second", "first"]].dropna().iterrows():
            figure.axes[0].annotate(str(point), tuple(place), (5, 5), textcoords="offset points")
    return figure
