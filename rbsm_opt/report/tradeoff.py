"""The plot of a trade-off between two policy objectives."""

from __future__ import annotations

from io import BytesIO
from typing import TYPE_CHECKING

from matplotlib.figure import Figure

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
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes, table = figure.subplots(), curve.table
    axes.plot(table["second"], table["first"], "o-", label="best policies")
    axes.plot(curve.baseline[1], curve.baseline[0], "s", color="0.3", label="baseline")
    for point, row in table.dropna(subset="first").iterrows():
        axes.annotate(str(point), (row["second"], row["first"]), xytext=(5, 5), textcoords="offset points")
    axes.set_ylabel(f"{curve.names[0]}, to {curve.senses[0]}", parse_math=False)
    axes.set_xlabel(f"{curve.names[1]}, to {curve.senses[1]}", parse_math=False)
    axes.ticklabel_format(useOffset=False)
    axes.margins(0.08)
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    return figure


def trade_off_png(curve: TradeOff) -> bytes:
    image = BytesIO()
    trade_off_figure(curve).savefig(image, format="png", dpi=150)
    return image.getvalue()
