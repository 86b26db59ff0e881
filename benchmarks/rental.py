"""From a file of listings to estimates, against the time that pandas takes just to read the file.

Run `python benchmarks/rental.py [LISTINGS]`; the default is a million. The listings are simulated from an
assumed city of 180 categories, so the true parameters are known.
"""

import sys
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time

import numpy as np
import pandas as pd

import rbsm_opt as rb
from rbsm_opt.rental import RentalMarket

TRUTH = {"time.coefficient": -0.02, "size.coefficient": 0.2, "size.exponent": 0.7, "lowest_rent": 50.0}
INCOME = {"distribution": "lognormal", "median": 450, "sigma": 0.5, "low": 120}
MODEL = """
format = 1
kind = "rental"

[attributes]
time = {}
size = { bins = [10, 20, 30, 40, 50, 60, 70], exponent = "free" }
district = {}

[income]
"""


def write_city(folder, listings):
    cells = list(product(range(10, 60, 5), range(15, 70, 10), ("east", "north", "west")))
    rng = np.random.default_rng(0)
    categories = pd.DataFrame(cells, columns=["time", "size", "district"]).rename_axis("category")
    city = RentalMarket(
        categories=categories.assign(count=rng.multinomial(listings, rng.dirichlet([20] * len(cells)))),
        attributes={
            "time": {"coefficient": TRUTH["time.coefficient"]},
            "size": {"coefficient": TRUTH["size.coefficient"], "exponent": TRUTH["size.exponent"]},
            "district": {"effects": {"east": 0, "north": 0.2, "west": -0.3}},
        },
        income=INCOME,
        lowest_rent=TRUTH["lowest_rent"],
    )
    rows = city.solve().simulate(sd=12).drop(columns="category").sample(frac=1, random_state=0)
    rows.round(2).to_csv(folder / "listings.csv", index=False)
    (folder / "model.toml").write_text(MODEL + "".join(f"{k} = {v!r}\n" for k, v in INCOME.items()))


def seconds(work, *arguments):
    started = process_time()
    result = work(*arguments)
    return process_time() - started, result


def main(listings):
    with TemporaryDirectory() as name:
        folder = Path(name)
        write_city(folder, listings)
        baseline, _ = seconds(pd.read_csv, folder / "listings.csv")
        loading, market = seconds(rb.load, folder)
        rows = {}
        for method in "ipopt", "grid":
            fitting, estimate = seconds(market.fit, method)
            saving, _ = seconds(estimate.save, folder / method)
            total = loading + fitting + saving
            rows[method] = {
                "load s": loading,
                "fit s": fitting,
                "total s": total,
                "x read_csv": total / baseline,
                "eta": estimate.eta,
                "largest error %": 100 * (estimate.parameters / pd.Series(TRUTH) - 1).abs().max(),
            }
    print(f"{listings:,} listings in {len(market.categories)} categories; read_csv takes {baseline:.2f} s.")
    print(pd.DataFrame(rows).T.to_string(float_format="{:.5g}".format))


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000)
