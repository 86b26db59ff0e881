"""Policies at Santiago's size and for 1,454 zones, in processor time and in cold solves by `newton`.

python benchmarks/policy.py [CASE ...] [--starts N] [--model FOLDER]
"""

from argparse import ArgumentParser
from collections.abc import Callable
from time import perf_counter, process_time
from typing import Any

from measure import SANTIAGO, peak_megabytes

import rbsm_opt as rb
from rbsm_opt.land import LandMarket, synthetic_city
from rbsm_opt.policy import sensitivities

BUDGET = 0.03  # for each agent in the city
CASES = ("welfare", "access", "few", "mixing", "sensitivities", "region")
REGION = {"agents": 10, "types": 4, "zones": 1454}


def policy_of(case: str, market: LandMarket) -> dict[str, Any]:
    counts = market.tables["agents"].set_index("agent")["count"]
    subsidy, first = {"by": "zone", "bounds": [0, 2]}, {"agent": counts.index[0]}
    if case == "mixing":
        rule = {"outcome": "share", "by": "zone", "at_least": 0.8 * counts.iloc[0] / counts.sum()}
        return {"minimize": "outlay", "subsidy": subsidy | first, "constraint": rule | first}
    if case == "few":
        subsidy |= {"by": "type", "type": market.tables["types"]["type"].tolist()[:3]}
    return {
        "maximize": {"outcome": "total", "of": "access"} if case == "access" else "welfare",
        "subsidy": subsidy,
        "constraint": {"name": "budget", "outcome": "outlay", "at_most": BUDGET * counts.sum()},
    }


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began = process_time()
    found = work()
    return process_time() - began, found


def report(case: str, market: LandMarket, starts: int) -> None:
    cold, began = min(timed(lambda: market.solve("newton"))[0] for _ in range(3)), perf_counter()
    if case == "sensitivities":
        result, rents = market.solve("newton"), {"outcome": "rent", "by": "zone"}
        seconds, table = timed(lambda: sensitivities(result, rents, {"parameter": "subsidy", "by": "zone"}))
        found = f"{table.size:,} derivatives"
    else:
        seconds, best = timed(lambda: rb.optimize(market, policy_of(case, market), starts=starts))
        found = (
            f"{len(best.decisions)} decisions, {best.hits} of {best.starts} starts, "
            f"{best.run.iterations} iterations, gain {best.gain:.10g}"
        )
    print(
        f"{case}: {found}, {seconds:.1f} s in this process, {seconds / cold:,.0f} cold solves, "
        f"{perf_counter() - began:.0f} s by the clock, {peak_megabytes():,.0f} MB",
        flush=True,
    )


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES, help=", ".join(CASES))
    parser.add_argument("--starts", type=int, default=1)
    parser.add_argument("--model", help="a land model, in place of the synthetic city")
    args = parser.parse_args()
    for name in args.cases:
        if name not in CASES:
            parser.error(f"there is no case '{name}'")
        size = REGION if name == "region" else SANTIAGO
        report(name, rb.load(args.model) if args.model else synthetic_city(**size), args.starts)
