"""Estimate tastes from Tokyo's listings (Kaneko and Ito 2008), then ask what a faster line would do."""

import pandas as pd

import rbsm_opt as rb

estimate = rb.load("models/tokyo").fit(bootstrap=40)  # a few hundred draws give steadier intervals
print(estimate)

scenarios = {
    "line 20% faster": {"attributes": {"time": lambda minutes: 0.8 * minutes}},
    "500 more flats": {"extra_units": {"Mitaka 25-45": 500}},
    "incomes up 10%": {"income_factor": 1.1},
}
results = {name: estimate.market.what_if(**change).solve() for name, change in scenarios.items()}
print("\nRents, in 1,000 yen a month")
rents = {"fitted": estimate.equilibrium.rents} | {name: result.rents for name, result in results.items()}
print(pd.DataFrame(rents).round(1).to_string())
print("\nChange in the mean rent, in percent, with its 95% interval")
changes = pd.DataFrame({name: result.summary()["mean_rent_change"] for name, result in results.items()})
print((100 * changes.rename({"utility": "change"})).round(2).to_string())
