"""Invented networks."""

from dataclasses import replace

import numpy as np
import pandas as pd

from rbsm_opt.roads import Network


def table(*rows):
    columns = ["from", "to", "minutes", "capacity", "b", "power"][: len(rows[0])]
    return pd.DataFrame(rows, columns=columns).rename_axis("link").reset_index()


def grid(seed, side=4, zones=6, load=1.0, quirks=True):
    """Streets both ways, and zones on two connectors each. Some links are free, constant or doubled."""
    rng = np.random.default_rng(seed)
    ends = [(f"n{k}", f"n{k + 1}") for k in range(side * side) if (k + 1) % side]
    ends += [(f"n{k}", f"n{k + side}") for k in range(side * side - side)]
    ends += [(f"z{z}", f"n{k}") for z in range(zones) for k in rng.choice(side * side, 2, replace=False)]
    ends += [(head, tail) for tail, head in ends] + ends[:3]
    links = table(*((*pair, rng.uniform(1, 6), rng.uniform(100, 400), 0.15, 4.0) for pair in ends))
    for column, value in [("minutes", 0), ("b", 0), ("power", 0), ("power", 2.3), ("power", 0.6)] * quirks:
        links.loc[rng.choice(len(links), len(links) // 15), column] = value
    links["toll"] = rng.uniform(0.01, 0.5, len(links))
    network = Network.of_table(links, [f"z{z}" for z in range(zones)], through=seed % 2 == 0, value_of_time=1)
    trips = load * rng.uniform(0, 5000 / zones**2 * 2, (zones, zones)) * (rng.random((zones, zones)) < 0.8)
    return replace(network, trips=trips)
