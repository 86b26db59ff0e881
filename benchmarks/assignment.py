"""GAME against SciPy's matchings, which find an allocation under linear utility but no prices.

Run `python benchmarks/assignment.py [WORD ...]`, where the words pick the rows whose name contains them all.
Times are processor seconds for `solve`, certificate included. Each row runs in a process of its own, whose
peak memory is given. All markets are synthetic.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from resource import RUSAGE_SELF, getrusage
from time import process_time

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csr_array, eye_array, hstack
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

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
        "small tastes": 0.2 + 0.8 * quality + rng.normal(0, 0.05, (size, size)),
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
    baseline = min(
        seconds(linear_sum_assignment, values, maximize=True)[0] for _ in range(1 + 2 * (size < 2000))
    )
    return beside(*seconds(market(values, utility, wealth).solve, prices=prices), baseline)


def sparse(pattern, utility, budgets=False, size=20_000, choices=8):
    """Each buyer would take a few goods. Values are from 100 to 500, in money under linear utility."""
    rng = np.random.default_rng(0)
    buyer = np.arange(size).repeat(choices)
    good = np.concatenate([rng.choice(size, choices, replace=False) for _ in range(size)])
    values = rng.integers(100, 500, len(good)).astype(float)
    if pattern == "common quality":
        values = (rng.integers(120, 480, size)[good] + rng.integers(-20, 20, len(good))).astype(float)
    options = hstack([csr_array((values + 1, (buyer, good)), (size, size)), eye_array(size)], "csr")
    baseline = seconds(min_weight_full_bipartite_matching, options, maximize=True)[0]
    per_money = {"linear": 1, "log": 1 / 500, "power": 1 / 60}[utility["form"]]
    wealth = rng.uniform(100, 600, size) if budgets else 600 + rng.lognormal(5, 0.5, size)
    city = AssignmentMarket(
        buyers=pd.DataFrame({"buyer": range(size), "wealth": wealth}),
        goods=pd.DataFrame({"good": range(size)}),
        values=pd.DataFrame({"buyer": buyer, "good": good, "value": per_money * values}),
        utility=utility,
    )
    return beside(*seconds(city.solve), baseline)


def from_array(size, utility, prices):
    """Seconds to read and solve, and the peak memory of the whole process for each pair."""
    started = process_time()
    city = AssignmentMarket(
        buyers=pd.DataFrame({"buyer": range(size), "wealth": np.linspace(50, 150, size)}),
        goods=pd.DataFrame({"good": range(size)}),
        values=np.random.default_rng(0).random((size, size)),
        utility=utility,
    )
    steps = city.solve(prices=prices).run.iterations
    return f"{process_time() - started:7.2f} s {steps:9,} steps {peak() / size**2:7.1f} bytes a pair"


def peak():
    return getrusage(RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def beside(time, result, baseline):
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
    "3,000 x 3,000, small tastes, log, min": (against_scipy, 3000, "small tastes", LOG, "min"),
    "5,000 x 5,000, array, linear, both": (from_array, 5000, LINEAR, "both"),
    "5,000 x 5,000, array, log, min": (from_array, 5000, LOG, "min"),
    "200 x 200, taste x quality, power, both": (against_scipy, 200, "taste x quality", POWER, "both"),
    "8,957 x 18 flats, common tastes, power, both": (flats, 0.0),
    "8,957 x 18 flats, own tastes, power, both": (flats, 0.5),
    "8,957 x 18 flats, 10 landlords, power, both": (flats, 0.0, 10),
    "20,000 x 8, independent, linear, both": (sparse, "independent", LINEAR),
    "20,000 x 8, common quality, linear, both": (sparse, "common quality", LINEAR),
    "20,000 x 8, independent, budgets, both": (sparse, "independent", LINEAR, True),
    "20,000 x 8, independent, log, both": (sparse, "independent", LOG),
    "20,000 x 8, independent, power, both": (sparse, "independent", POWER),
    "5,000 x 8, independent, log, both": (sparse, "independent", LOG, False, 5000),
    "5,000 x 8, independent, power, both": (sparse, "independent", POWER, False, 5000),
}


def row(name):
    run, *arguments = ROWS[name]
    text = run(*arguments)
    return f"{name:46}{text:62}{peak() / 2**20:6,.0f} MB"


if __name__ == "__main__":
    for name in ROWS:
        if all(word in name for word in sys.argv[1:]):
            with ProcessPoolExecutor(1) as process:
                print(process.submit(row, name).result(), flush=True)
