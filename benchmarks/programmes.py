"""A construction subsidy for each county in each of five periods, in processor time and in forecasts.

python benchmarks/programmes.py [CASE ...] [--model FOLDER]

The model needs a column `county` in its zones. The largest counties are halved until there are nine.
"""

from argparse import ArgumentParser
from statistics import median
from typing import Any

from policy import timed

import rbsm_opt as rb
from rbsm_opt.land import LandMarket

SCENARIO = {
    "periods": [2020, 2025, 2030, 2035, 2040, 2045],
    "movers": 0.12,
    "change": {"table": "agents", "column": "count", "grow": 0.01},
}
BUDGET = 0.02  # a year for each agent, over mu


def in_nine_counties(market: LandMarket) -> LandMarket:
    zones = market.tables["zones"]
    while len(sizes := zones["county"].value_counts()) < 9:
        zones.loc[zones.index[zones["county"] == sizes.index[0]][: sizes.iloc[0] // 2], "county"] += (
            f"-{len(sizes)}"
        )
    return market.replace(zones=zones)


def policy_of(case: str, market: LandMarket) -> dict[str, Any]:
    agents = market.tables["agents"]
    yearly = BUDGET * agents["count"].sum() / market.mu
    budgets = {"yearly": {"by": "period", "at_most": yearly}, "total": {"at_most": 15 * yearly}}
    return {
        "scenario": SCENARIO,
        "discount": 0.03,
        "maximize": {"outcome": "benefit", "agent": agents["agent"].iloc[0]},
        "construction_subsidy": {"by": ["county", "period"], "bounds": [0, 2 / market.mu]},
        "constraint": {"name": "budget", "outcome": "outlay", **budgets[case]},
    }


def report(case: str, market: LandMarket) -> None:
    def forecasts() -> list[float]:
        return [timed(lambda: rb.forecast(market, SCENARIO))[0] for _ in range(5)]

    before = forecasts()
    seconds, best = timed(lambda: rb.optimize(market, policy_of(case, market), log=True))
    forecast = median(before + forecasts())
    print(best)
    print(
        f"{case}: {len(best.decisions)} decisions, {best.run.iterations} iterations, {seconds:.0f} s, "
        f"{seconds / forecast:.0f} forecasts of {forecast:.2f} s",
        flush=True,
    )


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["yearly", "total"], help="the budget: yearly or total")
    parser.add_argument("--model", default="models/region", help="a land model")
    args = parser.parse_args()
    for name in args.cases:
        report(name, in_nine_counties(rb.load(args.model)))
