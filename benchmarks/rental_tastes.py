"""Taste groups by the flow, against the recursion on the same market with common tastes.

Run `python benchmarks/rental_tastes.py`. With `--game`, GAME solves the first market too.
"""

import sys
from time import process_time

import numpy as np
import pandas as pd

from rbsm_opt.rental import RentalMarket

SIZES = [(2, 90, 33), (2, 90, 11_000), (5, 300, 330)]  # groups, categories, and units in each


def city(groups, categories, units):
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        {"size": random.uniform(25, 100, categories), "age": random.uniform(0, 80, categories)}
    )
    return RentalMarket(
        categories=table.assign(count=units).rename_axis("category"),
        tastes=pd.DataFrame(
            {"group": range(groups), "share": 1 / groups, "size": np.linspace(0.7, 1.3, groups)}
        ),
        attributes={"size": {"coefficient": 0.065}, "age": {"coefficient": -0.03}},
        income={"distribution": "lognormal", "median": 1800, "sigma": 0.5, "low": 500},
        lowest_rent=200,
    )


def timed(market, formulation, runs=3):
    times = []
    for _ in range(runs):
        started = process_time()
        result = market.solve(formulation)
        times.append(process_time() - started)
    return float(np.median(times)), result


def main():
    for size in SIZES:
        market = city(*size)
        (seconds, flow), (common, _) = timed(market, "flow"), timed(market.replace(tastes=None), "lemma")
        print(
            f"{size[0]} groups, {size[1] * size[2]:,} households, {size[1]} categories: {seconds:.2f} s, "
            f"{seconds / common:.0f} times common tastes, {flow.run.iterations} programs.",
            flush=True,
        )
        if size == SIZES[0] and "--game" in sys.argv:
            slow, game = timed(market, "game", runs=1)
            print(
                f"  GAME takes {slow / seconds:.0f} times as long; rents differ by {game.distance(flow):.0e}."
            )


if __name__ == "__main__":
    main()
