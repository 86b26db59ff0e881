"""What groups, attributes across zones and budgets cost, each beside the same market without them.

python benchmarks/regions.py
"""

import json
import sys
from time import process_time

import numpy as np
import pandas as pd
from measure import SANTIAGO, in_new_process, peak_megabytes

from rbsm_opt.land import LandMarket, synthetic_city


def seconds(market: LandMarket, formulation: str, repeats: int = 1) -> float:
    times = []
    for _ in range(repeats):
        started = process_time()
        market.solve(formulation)
        times.append(process_time() - started)
    return min(times)


def in_space(city: LandMarket) -> LandMarket:
    """Both attributes reach across zones, which lie at random on a square of 40 km."""
    zones = city.tables["zones"]
    x, y = np.random.default_rng(0).uniform(0, 40, (2, len(zones)))
    rules = {
        name: rule | {"across": "distance", "decay": 0.3}
        for name, rule in city.settings["attributes"].items()
    }
    return city.replace(zones=zones.assign(x=x, y=y), attributes=rules)


def by_county(city: LandMarket, counties: int) -> LandMarket:
    """Each regulation limits the sum over a county, a little more tightly, in the place of its zones."""
    zones = city.tables["zones"]
    zones["county"] = [f"c{n % counties}" for n in range(len(zones))]
    limits = city.tables["regulations"].merge(zones[["zone", "county"]])
    limits = limits.groupby(["regulation", "county", "weight"], as_index=False)["limit"].sum()
    return city.replace(zones=zones, regulations=limits.assign(limit=0.85 * limits["limit"]))


def region(zones: int) -> LandMarket:
    """Four clusters of households and six of firms under free entry, with neighbours and access to jobs."""
    city = in_space(synthetic_city(10, 3, zones))
    agents, types, is_firm = city.tables["agents"], city.tables["types"], np.arange(10) >= 4
    agents["count"] *= np.where(is_firm, 0.4, 1.5)
    options = pd.MultiIndex.from_product([city.zone_labels, types["type"]], names=["zone", "type"])
    homes, jobs = city.settings["attributes"].values()
    return city.replace(
        agents=agents.assign(jobs=1.0 * is_firm, submarket=np.where(is_firm, "work", "homes")),
        types=types.assign(submarket=["homes", "homes", "work"]),
        options=options.to_frame(index=False).assign(stock=40.0),
        tastes=city.tables["tastes"].drop(columns="mean_floors").assign(jobs_nearby=0.2),
        attributes={
            "mean_income": homes | {"among": {"submarket": "homes"}},
            "jobs_nearby": jobs | {"of": "jobs", "over": "agents", "as": "total", "decay": 0.1, "log": True},
        },
        supply={"entry": "free"},
        reserve_rent=2.0,
    )


def main() -> None:
    city = synthetic_city(**SANTIAGO)
    variants = {
        "limits on 100 counties": by_county(city, 100),
        "two attributes across zones": in_space(city),
        "budgets": city.replace(rent_level={"mean": 0.3}, budget={"share": 0.5, "softness": 0.5}),
    }
    for formulation, repeats in ("newton", 3), ("reduced", 1):
        synthetic_city().solve(formulation)  # loads the libraries
        plain = seconds(city, formulation, repeats)
        for name, market in variants.items():
            took = seconds(market, formulation, repeats)
            print(f"Santiago's size, {name}, {formulation}: {took:.2f} s, {took / plain:.1f} times without")
    for zones, formulation in (1454, "newton"), (1454, "auto"), (5000, "newton"):
        run = in_new_process(__file__, zones, formulation)
        print(f"{zones:,} zones, {formulation}: {run['seconds']:.1f} s, {run['peak']:,.0f} MB")


if __name__ == "__main__":
    if sys.argv[1:]:
        print(
            json.dumps({"seconds": seconds(region(int(sys.argv[1])), sys.argv[2]), "peak": peak_megabytes()})
        )
    else:
        main()
