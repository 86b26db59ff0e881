"""The least budget with which the poor make up 45% of every zone."""

import pandas as pd

import rbsm_opt as rb

market = rb.load("models/prototype")
best = rb.optimize(market, "models/prototype/policies/mixing.toml")
print(best)

shares = best.constraints.loc["mixing"]
table = {
    "share before": shares["baseline"],
    "share after": shares["optimum"],
    "voucher": best.decision("voucher"),
    "cost of one more point": shares["shadow_price"] / 100,
}
print(pd.DataFrame(table).round(3))
