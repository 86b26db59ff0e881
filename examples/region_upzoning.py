"""Where to upzone so that the rent burden of the poorest falls most."""

import pandas as pd

import rbsm_opt as rb

best = rb.optimize(rb.load("models/region"), "models/region/policies/upzoning.toml")
print(best)

# Builders want permits most where shadow prices are highest. The poorest gain most where many homes follow.
zones = best.appraisal.by("zone").loc["homes", "change"].unstack("measure")
table = {
    "permits": best.decision("upzoning"),
    "shadow price before": best.baseline.shadow_price("zoning"),
    "homes added": zones["built"],
    "change in rent": zones["rent"],
}
print(pd.DataFrame(table).query("`shadow price before` > 0").round(2).to_string())
print(best.appraisal.by("agent").xs("burden", level="measure").to_string())
