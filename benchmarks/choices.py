"""The search for levels and projects: against enumeration on seeded problems, and for 20 sites of 400.

python benchmarks/choices.py seeds [FIRST LAST]
python benchmarks/choices.py sites
"""

import sys
from time import process_time
from typing import Any
from unittest.mock import patch

import numpy as np
from measure import SANTIAGO

import rbsm_opt as rb
from rbsm_opt.land import LandMarket, synthetic_city


def problem(seed: int) -> tuple[LandMarket, dict[str, Any]]:
    """Upzoning, vouchers, building subsidies and fees, or projects and upzoning: 81 to 128 combinations."""
    random, kind = np.random.default_rng(seed), seed % 4
    market = synthetic_city(3, 2, (8, 7, 4, 3)[kind], externality=random.uniform(0, 0.6), seed=seed)
    agents = market.tables["agents"]["count"]
    goal = [
        {"maximize": "welfare"},
        {"minimize": "segregation"},
        {"maximize": {"outcome": "benefit", "agent": "a1"}},
        {"maximize": {"outcome": "total", "of": "access"}},
    ][random.integers(kind in (1, 2), 4)]  # subsidies seldom raise welfare
    permits = {"by": "zone", "levels": [0, random.uniform(30, 300)]}
    step, share = random.uniform(0.3, 1.5), random.uniform(0.2, 0.6)
    if kind == 0:
        return market, goal | {"limit": permits | {"choose": 3}}
    if kind == 1:
        menu = {"subsidy": {"agent": "a1", "by": "zone", "levels": [0, step]}}
        return market, goal | menu | {
            "constraint": {"outcome": "outlay", "at_most": share * step * agents[0]}
        }
    if kind == 2:
        menu = {"construction_subsidy": {"type": "t1", "by": "zone", "levels": [-step, 0, step]}}
        fair = {"outcome": "benefit", "by": "agent", "at_least": -0.3 * share * step * agents.mean()}
        budget = {"outcome": "outlay", "at_most": 0.2 * share * step * agents.sum()}
        return market, goal | menu | {"constraint": [fair, budget]}
    projects = [
        {
            "name": f"p{n}",
            "cost": random.uniform(20, 120),
            "change": {
                "table": "zones",
                "column": "access",
                "where": {"zone": f"z{random.integers(3) + 1}"},
                "add": random.uniform(0.2, 1.0),
            },
        }
        for n in range(4)
    ]
    budget = {"outcome": "outlay", "at_most": (share + 0.1) * sum(one["cost"] for one in projects)}
    return market, goal | {"project": projects, "limit": permits, "constraint": budget}


@patch("rbsm_opt.policy.solving.doubts", lambda *_: [])  # the look for other equilibria only adds warnings
def seeds(first: int = 0, last: int = 199) -> None:
    shortfalls, tried, idle = [], [], 0
    for seed in range(first, last + 1):
        market, policy = problem(seed)
        best, found = (
            rb.optimize(market, policy | {"search": {"method": one}}) for one in ("enumerate", "search")
        )
        shortfalls.append(
            0.0 if best.gain - found.gain < 1e-7 * max(best.gain, 1e-3) else 1 - found.gain / best.gain
        )
        idle += best.gain < 1e-9
        tried.append(found.optimality.tried / best.optimality.tried)
        print(
            f"{seed}: gain {best.gain:.6g}, short by {shortfalls[-1]:.2%}, tried {tried[-1]:.0%}", flush=True
        )
    print(
        f"The search found the best in {shortfalls.count(0.0)} of {len(shortfalls)}, and was at most "
        f"{max(shortfalls):.2%} short of its gain. It solved {np.mean(tried):.0%} of the combinations. "
        f"In {idle} no policy was best."
    )


def sites() -> None:
    market = synthetic_city(**SANTIAGO | {"zones": 400})
    began = process_time()
    market.solve("newton")
    cold, began = process_time() - began, process_time()
    best = rb.optimize(
        market, {"maximize": "welfare", "limit": {"by": "zone", "levels": [0, 500], "choose": 20}}
    )
    seconds = process_time() - began
    print(
        best,
        *best.warnings,
        f"{seconds:.0f} s of processor time, {seconds / cold:.0f} cold solves.",
        sep="\n",
    )


if __name__ == "__main__":
    if sys.argv[1:2] not in (["seeds"], ["sites"]):
        sys.exit(__doc__)
    {"seeds": seeds, "sites": sites}[sys.argv[1]](*map(int, sys.argv[2:]))
