"""GAME against SciPy's `linear_sum_assignment`, which finds an allocation under linear utility but no prices.

Run `python benchmarks/assignment.py [WORD]`, where WORD picks the rows whose name contains it.
Times are processor seconds for `solve`, certificate included. All markets are synthetic.
"""

import sys
from time import process_time

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from rbsm_opt.assignment import AssignmentMarket

LINEAR, LOG = {"form": "linear"}, {"form": "log"}
POWER = {"form": "power", "exponent": 0.5}


def square(size, pattern):
    """Values from 0 to about 2, in which buyers agree on what is good unless the pattern is independent."""
    rng = np.random.default_rng(0)
    taste, quality, noise = rng.random((size, 1)), rng.random(size), rng.random((size, size))
    return {
        "taste x quality": (1 + taste) * quality + 0.1 * noise,
        "common quality": quality + 0.3 * noise,
        "independent": noise,
    }[pattern]


def market(values, utility, wealth, units=1, reserves=0):
    buyer, good = np.indices(values.shape).reshape(2, -1)
    return AssignmentMarket(
        buyers=pd.DataFrame({"buyer": range(len(values)), "wealth": wealth}),
        goods=pd.DataFrame({"good": range(values.shape[1]), "units": units, "reserve": reserves}),
        values=pd.DataFrame({"buyer": buyer, "good": good, "value": values.ravel()}),
        utility=utility,
    )


def seconds(work, *arguments, **options):
    started = process_time()
    result = work(*arguments, **options)
    return process_time() - started, result


def against_scipy(size, pattern, utility, prices):
    values = square(size, pattern)
    wealth = 100 * np.random.default_rng(1).lognormal(0, 0.5, size)
    baseline = min(seconds(linear_sum_assignment, values, maximize=True)[0] for _ in range(3))
    time, result = seconds(market(values, utility, wealth).solve, prices=prices)
    return f"{time:7.2f} s {result.run.iterations:9,} steps {time / baseline:7.1f} x SciPy's {baseline:.3f} s"


def flats(own_tastes, landlords=1):
    """8,957 incomes from 850 to 100, and 18 kinds of flat, each let by landlords with rising reserves."""
    values = np.linspace(5, 0.5, 18) + own_tastes * np.random.default_rng(0).random((8957, 18))
    reserves = np.outer(np.linspace(60, 2, 18), np.linspace(0.2, 1.6, landlords)).ravel()
    wealth, units = np.linspace(850, 100, 8957), 500 // landlords
    time, result = seconds(market(values.repeat(landlords, 1), POWER, wealth, units, reserves).solve)
    return f"{time:7.2f} s {result.run.iterations:9,} steps"


ROWS = {
    **{
        f"600 x 600, {pattern}, {utility['form']}, min": (against_scipy, 600, pattern, utility, "min")
        for utility in (LINEAR, LOG)
        for pattern in ("taste x quality", "common quality", "independent")
    },
    "1,000 x 1,000, taste x quality, log, both": (against_scipy, 1000, "taste x quality", LOG, "both"),
    "200 x 200, taste x quality, power, both": (against_scipy, 200, "taste x quality", POWER, "both"),
    "8,957 x 18 flats, common tastes, power, both": (flats, 0.0),
    "8,957 x 18 flats, own tastes, power, both": (flats, 0.5),
    "8,957 x 18 flats, 10 landlords, power, both": (flats, 0.0, 10),
}

if __name__ == "__main__":
    for name, (run, *arguments) in ROWS.items():
        if all(word in name for word in sys.argv[1:]):
            print(f"{name:46}{run(*arguments)}", flush=True)
