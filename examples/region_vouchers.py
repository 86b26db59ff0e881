"""Vouchers against building subsidies on one budget, and the part that goes to landlords."""

import pandas as pd
from scipy.optimize import brentq

import rbsm_opt as rb

region = rb.load("models/region")
best = rb.optimize(region, "models/region/policies/vouchers.toml", starts=1)
print(best)


def alone(table, most, **takers):
    """The appraisal of one subsidy that spends the whole budget."""

    def appraised(value):
        changed = region.replace(**{table: pd.DataFrame({**takers, "value": value})})
        return rb.appraise(best.baseline, changed.solve("newton", start=best.baseline))

    return appraised(brentq(lambda x: appraised(x).summary()["outlay_change"] - 20_000, 0, most, rtol=1e-3))


appraisals = {
    "best mix": best.appraisal,
    "vouchers": alone("subsidies", 1, agent=["low"]),
    "core vouchers": alone("subsidies", 1, agent=["low"], county="core"),
    "building": alone("construction_subsidies", 5, type=["house", "flat"]),
}

# A voucher draws people to the region, and so raises rents. Building lowers them.
shares = {}
for name, appraisal in appraisals.items():
    gains = {f"{row.party} {row.agent}".strip(): row.gain for row in appraisal.incidence.itertuples()}
    gains["owners of homes in the core"] = appraisal.by("county")["change"]["homes", "core", "rent_of_stock"]
    shares[name] = pd.Series(gains) / -gains["public purse"]
print("Gain for each dollar spent:", pd.DataFrame(shares).round(2).add(0.0).to_string(), sep="\n")
