"""The subsidies and taxes that correct neighbourhood externalities, on a balanced budget."""

import rbsm_opt as rb

market = rb.load("models/prototype")
best = rb.optimize(market, "models/prototype/policies/externalities.toml")
print(best)
print(best.decision("subsidy").unstack(sort=False).round(3))
print(best.incidence.round(3).to_string(index=False))
