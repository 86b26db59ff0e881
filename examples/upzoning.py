"""Where 1,000 more permitted dwellings do most good, with one agent standing for 1,000 households."""

import pandas as pd

import rbsm_opt as rb
from rbsm_opt.policy import sensitivities

market = rb.load("models/prototype")
best = rb.optimize(market, "models/prototype/policies/upzoning.toml")
print(best)

# Suppliers' shadow prices leave out the effect on neighbours, so they differ from the gain in welfare.
permits = {"parameter": "limit", "regulation": "dwellings", "by": "zone"}
table = {
    "shadow price before": best.baseline.shadow_price("dwellings"),
    "marginal welfare before": sensitivities(best.baseline, "welfare", permits).loc["welfare"],
    "dwellings added": 1000 * best.decision("permits"),
    "marginal welfare after": sensitivities(best.optimum, "welfare", permits).loc["welfare"],
}
print(pd.DataFrame(table).round(4).to_string())
