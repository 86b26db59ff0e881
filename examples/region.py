"""From a region's censuses to a scored forecast: python region.py [REGION] [--until YEAR] [--out DIR].

REGION holds zones.csv (zone, area, x, y), totals.csv (period, agent, count) and a folder for each census:
households.csv (zone, agent, count), dwellings.csv (zone, type, count) and prices.csv (zone, rent, value).
The default is the invented models/censuses; docs/region-tutorial.md says where real tables are published.
The forecast is given only the regional totals of later years. Money is thousands of dollars a month.
"""

from argparse import ArgumentParser, RawDescriptionHelpFormatter
from pathlib import Path

import pandas as pd

import rbsm_opt as rb

# Assumed, since two censuses of occupied dwellings cannot tell them.
MU = LAMBDA = 4.0  # 25 dollars more rent draws 10% more building, and leaves 10% fewer homes empty
VACANCY = 0.05
USER_COST = 0.006  # what owning costs a month, as a share of a home's value

parser = ArgumentParser(description=__doc__, formatter_class=RawDescriptionHelpFormatter)
parser.add_argument("region", type=Path, nargs="?", default="models/censuses")
parser.add_argument("--out", type=Path, help="write the forecast here, with calibration/ and backcast/")
parser.add_argument("--until", type=int, default=9999, help="score against later censuses")
args = parser.parse_args()


def read(name):
    if not (file := args.region / f"{name}.csv").is_file():
        parser.error(f"there is no {file}. `rbsm example censuses --out DIR` gives a region to start from")
    return pd.read_csv(file, dtype={"zone": str, "agent": str})


def census(year):
    prices = read(f"{year}/prices").set_index("zone") / 1000
    return {
        "location": read(f"{year}/households"),
        "units": read(f"{year}/dwellings"),
        "rents": pd.DataFrame({"rented": prices["rent"], "owned": USER_COST * prices["value"]}).reset_index(),
    }


zones = read("zones")
years = sorted(int(folder.name) for folder in args.region.glob("[0-9]" * 4))
if not (known := [year for year in years if year <= args.until]):
    parser.error(f"the first census is of {years[0]}" if years else "no folder is named for a census's year")
totals = read("totals").query("period >= @known[-1]")[["period", "agent", "count"]]
model = rb.LandMarket(
    agents=totals.query("period == @known[-1]").drop(columns="period"),
    zones=zones,
    types=pd.DataFrame({"type": ["owned", "rented"]}),
    supply={"entry": "free", "size": "area"},
    mu=MU,
    lambda_=LAMBDA,
)
calibration = rb.calibrate(model, {year: census(year) for year in known}, constants=True, vacancy=VACANCY)
print("Money is in thousands of dollars a month.", calibration, sep="\n\n")
results = {"calibration": calibration}

if len(periods := sorted(set(totals["period"]))) > 1:
    counts = {"table": "agents", "rows": totals.query("period > @known[-1]")}
    scenario = {"periods": periods, "change": [counts]}
    results = {".": rb.forecast(calibration.market, scenario, formulation="newton"), **results}
    print("", results["."], sep="\n")
else:
    print(f"\nNothing to forecast: totals.csv ends in {known[-1]}. Add a later period, or give --until.")
if set(periods[1:]) & set(years):
    results["backcast"] = rb.backcast(results["."], args.region)
    print("", results["backcast"], sep="\n")

for name, result in results.items() if args.out else ():
    rb.report.save(result, args.out / name, shapes=next(args.region.glob("zones.geojson"), None))
