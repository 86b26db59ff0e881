"""Calibration at Santiago's size, and how often 95% intervals cover the truth on sampled households.

python benchmarks/calibration.py [SAMPLES]
python benchmarks/calibration.py scaling     # only its time at 400 and 4,000 zones
"""

import sys
from pathlib import Path
from time import perf_counter, process_time

import numpy as np
import pandas as pd
from measure import SANTIAGO, auction_pass, peak_megabytes

from rbsm_opt import calibrate
from rbsm_opt.land import LandMarket, LandResult, synthetic_city

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.calibration.regions import with_quality

HOUSEHOLDS = 20_000


def from_zeros(city: LandMarket) -> LandMarket:
    return city.replace(tastes=0 * city.tables["tastes"].set_index("agent"))


def sample(truth: LandResult, households: int, random: np.random.Generator) -> pd.Series:
    location = truth.location
    return pd.Series(random.multinomial(households, location / location.sum()), location.index, name="count")


def errors(city: LandMarket, estimates: pd.DataFrame) -> pd.DataFrame:
    """The estimated tastes and differences, with their errors."""
    tastes = city.tables["tastes"].set_index("agent")
    reference = estimates.query("status == 'reference'").index[0][2]
    truth = pd.concat({"taste": tastes.unstack(), "difference": (tastes - tastes.loc[reference]).unstack()})
    found = estimates.query("status == 'estimated' and parameter in ['taste', 'difference']")
    return found.assign(error=found["estimate"] - truth.reindex(found.index))


def speed() -> None:
    city = synthetic_city(**SANTIAGO)
    truth, one_pass = city.solve("newton"), auction_pass(**SANTIAGO)
    cases = {
        "locations": (truth.location, {}),
        "locations and rents": (truth.tables(), {}),
        "with mu, lambda, costs, constants": (
            truth.tables(),
            {"estimate": ["mu", "lambda"], "costs": "type", "constants": True},
        ),
        "a sample of 200,000": (sample(truth, 200_000, np.random.default_rng(0)), {}),
    }
    for name, (observed, options) in cases.items():
        started = perf_counter()
        found = calibrate(from_zeros(city), observed, **options)
        seconds, table = perf_counter() - started, errors(city, found.estimates)
        covered = (table["error"].abs() <= table["high"] - table["estimate"]).mean()
        verdict = f"{covered:.0%} covered" if "sample" in name else f"within {table['error'].abs().max():.0e}"
        print(
            f"{name:34} {seconds:5.1f} s {seconds / one_pass:7,.0f} passes; {len(table)} estimates {verdict}"
        )
    print(f"Peak memory {peak_megabytes():,.0f} MB")


def scaling() -> None:
    """Most zones have a binding limit, so the shadow prices to estimate grow with the zones too."""
    times = []
    for zones in 40, 400, 4000:  # the first loads the libraries
        city = synthetic_city(65, 12, zones)
        start, observed = from_zeros(city), city.solve("newton").tables()
        started = process_time()
        found = calibrate(start, observed)
        times.append(process_time() - started)
        error = errors(city, found.estimates)["error"].abs().max()
        print(f"{zones:5,} zones: {times[-1]:5.1f} s; tastes within {error:.0e}")
    print(f"Ten times the zones take {times[2] / times[1]:.1f} times as long, in {peak_megabytes():,.0f} MB")


def coverage(samples: int, zones: int) -> None:
    city, random = synthetic_city(4, 3, zones), np.random.default_rng(0)
    truth = city.solve("newton")
    attributes, rents = truth.tables()["attributes"], truth.tables()["rents"]
    cases = {
        "attributes given": lambda: {"attributes": attributes},
        "attributes from the sample": dict,
        "the same, with noisy rents": lambda: {"rents": rents.assign(rent=random.normal(rents["rent"], 0.1))},
    }
    print(f"Coverage of 95% intervals in {samples} samples of {HOUSEHOLDS:,} households in {zones} zones:")
    for name, more in cases.items():
        observed = ({"location": sample(truth, HOUSEHOLDS, random), **more()} for _ in range(samples))
        found = pd.concat(errors(city, calibrate(from_zeros(city), tables).estimates) for tables in observed)
        for parameter, own in found.groupby("parameter"):
            reach, bias = own["high"] - own["estimate"], own.get("uncorrected", np.nan) - own["estimate"]
            covered = own["error"].abs() <= reach
            plain = ((own["error"] + bias).abs() <= reach).groupby("term").mean().min()
            print(
                f"  {name:27} {parameter:10} {covered.mean():.1%} of {len(own):,}; "
                f"worst term {covered.groupby('term').mean().min():.1%}"
                + (f", or {plain:.1%} uncorrected" if "uncorrected" in own else "")
            )


def neighbours(regions: int) -> None:
    """Whole cities whose zones have a quality that the model lacks."""
    print(f"Coverage of tastes for neighbours in {regions} regions of 100 zones with unobserved quality:")
    for taste in (0.0, 0.4):
        rows = []
        for seed in range(regions):
            model, truth = with_quality(taste, seed)
            found = calibrate(model, truth.tables(), instruments="houses", reference="low").estimates
            rows.append(found.xs("neighbours", level="term").query("status != 'reference'"))
        table = pd.concat(rows)
        true = np.tile([1, 2, 1, 2, 3], regions) * taste
        table["covered"] = (table["low"] <= true) & (true <= table["high"])
        known = table[table["status"] == "estimated"]
        shares = ", ".join(
            f"{kind} {share:.1%}" for kind, share in known.groupby("parameter")["covered"].mean().items()
        )
        print(f"  true taste {taste}: {len(known) / len(table):.0%} identified; {shares}")


if __name__ == "__main__" and sys.argv[1:] == ["scaling"]:
    scaling()
elif __name__ == "__main__":
    speed()
    neighbours(2 * int(sys.argv[1]) if sys.argv[1:] else 200)
    for zones in (30, 200):
        coverage(int(sys.argv[1]) if sys.argv[1:] else 100, zones)
