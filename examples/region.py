"""From a region's censuses to a scored forecast: python region.py REGION --out DIR [--until YEAR].

REGION holds zones.csv (zone, area, x, y), totals.csv (period, agent, count) and a folder for each census:
households.csv (zone, agent, count), dwellings.csv (zone, type, count) and prices.csv (zone, rent, value).
The forecast is given only the regional totals of later years. Money is thousands of dollars a month.
"""

from argparse import ArgumentParser
from pathlib import Path

import pandas as pd

import rbsm_opt as rb

# Assumed, since two censuses of occupied dwellings cannot tell them.
MU = LAMBDA = 4.0  # 25 dollars more rent draws 10% more building, and leaves 10% fewer homes empty
VACANCY = 0.05
USER_COST = 0.006  # what owning costs a month, as a share of a home's value

parser = ArgumentParser(description=__doc__)
parser.add_argument("region", type=Path)
parser.add_argument("--out", type=Path, help="write the forecast here, with calibration/ and backcast/")
parser.add_argument("--until", type=int, default=9999, help="score against later censuses")
args = parser.parse_args()


def read(name):
    return pd.read_csv(args.region / f"{name}.csv", dtype={"zone": str, "agent": str})


def census(year):
    prices = read(f"{year}/prices").set_index("zone") / 1000
    return {
        "location": read(f"{year}/households"),
        "units": read(f"{year}/dwellings"),
        "rents": pd.DataFrame({"rented": prices["rent"], "owned": USER_COST * prices["value"]}).reset_index(),
    }


years = sorted(int(folder.name) for folder in args.region.glob("[0-9]" * 4))
known = [year for year in years if year <= args.until] or parser.error(f"no census by {args.until}")
totals = read("totals").query("period >= @known[-1]")[["period", "agent", "count"]]
model = rb.LandMarket(
    agents=totals.query("period == @known[-1]").drop(columns="period"),
    zones=read("zones"),
    types=pd.DataFrame({"type": ["owned", "rented"]}),
    supply={"entry": "free", "size": "area"},
    mu=MU,
    lambda_=LAMBDA,
)
calibration = rb.calibrate(model, {year: census(year) for year in known}, constants=True, vacancy=VACANCY)
print(calibration, *calibration.warnings, sep="\n")
results = {"calibration": calibration}

if len(periods := sorted(set(totals["period"]))) > 1:
    counts = {"table": "agents", "rows": totals.query("period > @known[-1]")}
    scenario = {"periods": periods, "change": [counts]}
    results = {".": rb.forecast(calibration.market, scenario, formulation="newton"), **results}
    print("", results["."], *results["."].warnings, sep="\n")
if set(periods[1:]) & set(years):
    results["backcast"] = rb.backcast(results["."], args.region)
    print("", results["backcast"], sep="\n")

for name, result in results.items() if args.out else ():
    rb.report.save(result, args.out / name, shapes=next(args.region.glob("zones.geojson"), None))
