"""The map of a land market's roads."""

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize

from rbsm_opt.land import LandResult
from rbsm_opt.land.market import reader_of
from rbsm_opt.land.mechanisms.roads import Roads
from rbsm_opt.report import charts
from rbsm_opt.report.labels import label, of_all
from rbsm_opt.report.page import ROWS, Parts, Plot, Table


def traffic(result: LandResult, roads: Roads) -> Parts:
    flows, points = result.flows, _points(result)
    load = flows["flow"] / roads.network.capacity
    ends = np.stack([points.reindex(flows[end]).to_numpy(float) for end in ("from", "to")], axis=1)
    if (drawn := np.isfinite(ends).all(axis=(1, 2))).any():
        ends, crowded = ends[drawn], drawn.sum() > 200
        right = (ends[:, 1] - ends[:, 0])[:, ::-1] * (1, -1)
        right /= np.maximum(np.linalg.norm(right, axis=1, keepdims=True), 1e-300)
        beside = ends + right[:, None] * np.ptp(ends, axis=(0, 1)).max() * (0.002 if crowded else 0.01)
        scale = Normalize(0.0, max(1.0, float(load.quantile(0.98 if crowded else 1.0))))
        lines = LineCollection(list(beside), cmap="magma_r", norm=scale, lw=0.8 if crowded else 3.0)
        lines.set_array(load[drawn].to_numpy())
        figure, (axes,) = charts.canvas(4.5)
        axes.add_collection(lines)
        axes.autoscale()
        axes.set_aspect("equal", "datalim")
        axes.set_axis_off()
        for node, (x, y) in points.iterrows() if len(points) <= ROWS else ():
            name = label(result.market.units.name("zone", node), 16)
            axes.annotate(name, (x, y), (6, 6), textcoords="offset points", size=8.5)
        figure.colorbar(lines, label="Flow, as a share of capacity", format="{x:.0%}", shrink=0.7)
        caption = "Each direction is drawn on its right-hand side."
        caption += of_all(drawn.sum(), len(drawn), "the links whose nodes have coordinates")
        yield Plot("roads", "Congestion", caption, figure)
    caption = "In the modelled hour." + of_all(ROWS, len(flows), "the fullest")
    flows["% of capacity"] = 100 * load
    yield Table("Traffic", flows.nlargest(ROWS, "% of capacity"), caption)


def _points(result: LandResult) -> pd.DataFrame:
    """By node. A row of `road_nodes` comes before one of `zones`."""
    inputs, points = reader_of(result.market).inputs, dict[str, tuple[float, float]]()
    for key, name in ("zone", "zones"), ("node", "road_nodes"):
        if "x" in (table := inputs[name]) and "y" in table:
            x, y = (table.lenient_numbers(axis)[0] for axis in "xy")
            points |= dict(zip(table.labels(key), zip(x, y, strict=True), strict=True))
    return pd.DataFrame(points, ["x", "y"]).T.dropna()
