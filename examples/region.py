"""From a region's censuses to a scored forecast: python region.py [REGION] [--until YEAR] [--out DIR].

REGION holds zones.csv (zone, area, x, y), totals.csv (period, agent, count, income) and a folder for each
census: households.csv (zone, agent, count), dwellings.csv (zone, type, count) and prices.csv (zone, rent,
value).
The default is the invented models/censuses; docs/region-tutorial.md says where real tables are published.
The forecast is given only the regional totals of later years. Money is thousands of dollars a month, in the
prices of the last census that is calibrated on.
"""

from argparse import ArgumentParser, RawDescriptionHelpFormatter
from pathlib import Path

import pandas as pd

import rbsm_opt as rb

# Assumed, since two censuses of occupied dwellings cannot tell them.
VACANCY = 0.05
USER_COST = 0.006  # what owning costs a month, as a share of a home's value
HALVES = {"cheap": 0.75, "dear": 1.25}  # the rent of each half of a zone's homes, over that of all
INCOME_ELASTICITY = 0.4  # of the rent that a household pays. A survey's mean rents would be better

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
    rents = pd.DataFrame({"rented": prices["rent"], "owned": USER_COST * prices["value"]})
    homes = read(f"{year}/dwellings").merge(
        rents.melt(None, None, "type", "rent", ignore_index=False), "left", ["zone", "type"]
    )
    homes = homes.merge(types.rename(columns={"type": "half", "tenure": "type"}))
    homes = homes.assign(type=homes["half"], units=homes["count"] / 2, rent=homes["rent"] * homes["factor"])
    return {
        "location": read(f"{year}/households"),
        "units": homes[["zone", "type", "units"]],
        "rents": homes[["zone", "type", "rent"]],
    }


zones = read("zones")
types = pd.DataFrame(
    [
        (f"{half} {tenure}", tenure, factor)
        for tenure in ("owned", "rented")
        for half, factor in HALVES.items()
    ],
    columns=["type", "tenure", "factor"],
)
years = sorted(int(folder.name) for folder in args.region.glob("[0-9]" * 4))
if not (known := [year for year in years if year <= args.until]):
    parser.error(f"the first census is of {years[0]}" if years else "no folder is named for a census's year")
totals = read("totals").query("period >= @known[-1]")
agents = totals.query("period == @known[-1]").drop(columns="period")
observed = {year: census(year) for year in known}
if "income" in agents:  # then the richer have more of each zone's dear homes, and own more of them
    agents["income"] /= 12_000
    base, weights = observed[known[-1]], agents["income"] ** INCOME_ELASTICITY
    mean_rent = (base["rents"]["rent"] * base["units"]["units"]).sum() / base["units"]["units"].sum()
    base["cluster_rents"] = agents[["agent"]].assign(rent=mean_rent * weights / weights.mean())
model = rb.LandMarket(
    agents=agents,
    zones=zones,
    types=types[["type", "tenure"]],
    supply={"entry": "free", "size": "area"},
    money={"symbol": "$", "scale": 1000, "period": "month"},
    nouns={"agents": "households", "units": "homes"},
)
calibration = rb.calibrate(model, observed, constants=True, vacancy=VACANCY)
print("The calibration is in thousands of dollars a month.", calibration, sep="\n\n")
if "income" in agents:
    tenures = calibration.equilibrium.totals("agent", "tenure")["agents"].unstack("tenure")
    burdens = calibration.equilibrium.rent_burden[["rent", "burden"]]
    print("", burdens.assign(owners=tenures["owned"] / tenures.sum(axis=1)).round(2), sep="\n")
results = {"calibration": calibration}

if len(periods := sorted(set(totals["period"]))) > 1:
    counts = {"table": "agents", "rows": totals.query("period > @known[-1]")[["period", "agent", "count"]]}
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
