"""How often the 95% intervals of a rental fit, and of its what-if, cover the truth.

Run `python benchmarks/rental_coverage.py [CITIES]`; the default is 60. Each city has Tokyo's categories and
the paper's tastes. Its mean rents have sampling error, and an assumed misfit of 4% that the model leaves out.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import rbsm_opt as rb

MISFIT, DRAWS = 0.04, 39
CHANGE = {"extra_units": {"Mitaka 25-45": 500}}


def main(cities):
    tokyo, random = rb.load(Path(__file__).parents[1] / "models/tokyo"), np.random.default_rng(0)
    rents, table = tokyo.solve().rents, tokyo.categories
    change = tokyo.what_if(**CHANGE).solve().summary()["mean_rent_change"]["utility"]
    rows = []
    for seed in range(cities):
        means = random.normal(
            rents * random.normal(1, MISFIT, len(rents)), table["sd"] / table["count"] ** 0.5
        )
        city, covered = tokyo.replace(categories=table.assign(mean=means)), {}
        for name, draws in ("formula", None), ("bootstrap", DRAWS):
            estimate = city.fit("gauss-newton", starts=1, bootstrap=draws, seed=seed)
            for parameter, row in estimate.table.iterrows():
                covered[f"{parameter}, {name}"] = row["low"] < tokyo.parameters[parameter] < row["high"]
        found = estimate.market.what_if(**CHANGE).solve(prices="max").summary()["mean_rent_change"]
        rows.append(covered | {"what-if": found["low"] < change < found["high"]})
    print(f"Coverage of 95% intervals in {cities} cities:")
    print(pd.DataFrame(rows).mean().to_string(float_format="{:.0%}".format))


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 60)
