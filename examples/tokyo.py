"""Estimate tastes from Tokyo's listings (Kaneko and Ito 2008), then ask what a faster line would do."""

import pandas as pd

import rbsm_opt as rb

estimate = rb.load("models/tokyo").fit()
print(estimate)

fitted = estimate.market
scenarios = {
    "fitted": fitted,
    "line 20% faster": fitted.what_if(attributes={"time": lambda minutes: 0.8 * minutes}),
    "500 more flats": fitted.what_if(extra_units={"Mitaka 25-45": 500}),
    "incomes up 10%": fitted.what_if(income_factor=1.1),
}
rents = pd.DataFrame({name: market.solve().rents for name, market in scenarios.items()})
print("\nRents, in 1,000 yen a month")
print(rents.round(1).to_string())
