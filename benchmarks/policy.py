"""A subsidy for each zone under a budget, at Santiago's size and on the San Francisco model if given.

python benchmarks/policy.py [SAN_FRANCISCO_MODEL]
"""

import sys
from timeit import repeat

from measure import SANTIAGO, auction_pass, peak_megabytes

import rbsm_opt as rb
from rbsm_opt.land import LandMarket, synthetic_city

BUDGET = 0.03  # for each agent in the city


def report(title: str, market: LandMarket, objective: dict, **takers: str) -> None:
    budget = BUDGET * market.tables["agents"]["count"].sum()
    policy = {
        **objective,
        "subsidy": [{"by": "zone", "bounds": [0, 2], **takers}],
        "constraint": [{"name": "budget", "outcome": "outlay", "at_most": budget}],
    }
    best = rb.optimize(market, policy)
    cold = min(repeat(lambda: market.solve("newton"), number=1, repeat=3))
    run, passes = best.run, best.run.seconds / auction_pass(**SANTIAGO)
    print(
        f"{title}, {best.sense} {best.objective_name}: {len(best.decisions)} decisions, {run.formulation}, "
        f"{best.hits} of {best.starts} starts, {run.iterations} iterations, {run.seconds:.1f} s, "
        f"{passes:,.0f} passes, {run.seconds / cold:,.0f} cold solves, "
        f"{peak_megabytes():,.0f} MB, gain {best.gain:.8g}, "
        f"{best.outcomes.loc['outlay', 'optimum'] / budget:.0%} of the budget spent",
        flush=True,
    )


def main(folders: list[str]) -> None:
    print(f"One auction pass at Santiago's size takes {1e3 * auction_pass(**SANTIAGO):.2f} ms.")
    for folder in folders:
        market = rb.load(folder)
        poorest = market.tables["agents"].sort_values("income")["agent"].iloc[0]
        mixing = {"minimize": {"outcome": "segregation", "agent": poorest}}
        for objective in {"maximize": "welfare"}, mixing:
            report("San Francisco", market, objective, agent=poorest)
    for objective in "welfare", {"outcome": "total", "of": "access"}:
        report("Santiago's size", synthetic_city(**SANTIAGO), {"maximize": objective})


if __name__ == "__main__":
    main(sys.argv[1:])
