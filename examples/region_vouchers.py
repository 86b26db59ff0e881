"""Vouchers against building subsidies on one budget, and the part that goes to landlords."""

import tomllib
from pathlib import Path

import pandas as pd

import rbsm_opt as rb

region = rb.load("models/region")
policy = tomllib.loads(Path("models/region/policies/vouchers.toml").read_text(encoding="utf-8"))
core_only = [policy["subsidy"][0] | {"county": "core"}]
menus = {
    "best mix": policy,
    "vouchers": policy | {"construction_subsidy": None},
    "core vouchers": policy | {"construction_subsidy": None, "subsidy": core_only},
    "building": policy | {"subsidy": None},
}
results = {name: rb.optimize(region, menu, starts=1) for name, menu in menus.items()}
print(results["best mix"])

# The region's households are given, and each takes one home. So a voucher that is good anywhere adds no
# demand, and landlords get none of it. One that is tied to a place raises rents there and lowers them elsewhere.
shares = {}
for name, best in results.items():
    gains = best.incidence.set_index(
        best.incidence["agent"].replace("", None).fillna(best.incidence["party"])
    )
    in_core = best.appraisal.by("county").loc[("homes", "core", "rent_of_stock"), "change"]
    gains = pd.concat([gains["gain"], pd.Series({"owners of homes in the core": in_core})])
    shares[name] = gains / best.outcomes.loc["outlay", "change"]
print("Gain for each dollar spent:", pd.DataFrame(shares).round(2).add(0.0).to_string(), sep="\n")
