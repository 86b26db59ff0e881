"""From census microdata to a calibrated model, its base year and a ten-year forecast.

It needs housing records of the 2016 American Community Survey's public-use microdata, which the US Census
Bureau publishes at https://www2.census.gov/programs-surveys/acs/data/pums/2016/1-Year/. Give it the rows of
a state or two, as a CSV file with the columns ST, PUMA, BLD, YBL, HINCP and GRNTP, in codes or their labels.

Counts are of sampled households, without survey weights, and money is in thousands of dollars a month.
mu, lambda, the growth of each cluster and of rents, and the share that moves are assumed.
"""

import sys
from pathlib import Path

import pandas as pd

import rbsm_opt as rb

USAGE = f"usage: python census.py MICRODATA.csv [FOLDER FOR THE RESULTS]\n\n{__doc__}"
if len(sys.argv) not in (2, 3) or sys.argv[1] in ("-h", "--help"):
    sys.exit(USAGE)
if not Path(sys.argv[1]).is_file():
    sys.exit(f"There is no file {sys.argv[1]}.\n{USAGE}")

COLUMNS = ["ST", "PUMA", "BLD", "YBL", "HINCP", "GRNTP"]
FLATS = {"04": 2, "05": 3, "06": 5, "07": 10, "08": 20, "09": 50}  # the fewest in a building, by code of BLD
BASE_YEAR = 2016
GROWTH = {"low": 0.005, "lower-middle": 0.007, "upper-middle": 0.009, "high": 0.013}  # a year, by quartile
TYPES = pd.DataFrame(
    {
        "type": ["house", "small block", "large block"],
        "small": [0, 1, 0],
        "large": [0, 0, 1],
        "flat": [0, 1, 1],
    }
)

units = pd.read_csv(sys.argv[1], dtype=str, usecols=lambda column: column in COLUMNS, skipinitialspace=True)
if missing := [column for column in COLUMNS if column not in units]:
    sys.exit(f"{sys.argv[1]} lacks the columns {', '.join(missing)}.\n{USAGE}")
units = units.dropna(subset=["HINCP", "BLD"])  # vacant units have no income
income = pd.to_numeric(units["HINCP"].replace({"No household income": "0", "$1 or Break even": "1"})) / 12_000
labelled = units["BLD"].str.extract(r"^(\d+)[- ]", expand=False).astype(float)  # "5-9 Apartments"
flats = labelled.fillna(units["BLD"].str.zfill(2).map(FLATS)).fillna(1)
prewar = units["YBL"].isin(["1", "01", "1939 or earlier"])
households = pd.DataFrame(
    {
        "agent": pd.qcut(income, 4, labels=list(GROWTH)),
        # A PUMA holds too few sampled households. Its first digits name a group of PUMAs.
        "zone": units["ST"].str[-2:] + " " + units["PUMA"].str.zfill(5).str[:3],
        "type": pd.cut(flats, [0, 1, 19, float("inf")], labels=TYPES["type"]),
        "rent": pd.to_numeric(units["GRNTP"]) / 1000,
    }
)

start = rb.LandMarket(
    agents=income.groupby(households["agent"], observed=True).agg(count="size", income="mean"),
    zones=prewar.groupby(households["zone"]).mean().to_frame("prewar"),
    types=TYPES,
    tastes=pd.DataFrame({"agent": list(GROWTH), "small": 0.0, "large": 0.0, "prewar": 0.0, "urban": 0.0}),
    attributes={"urban": {"of": "flat", "over": "supply", "as": "mean"}},  # the zone's share of flats
    money={"symbol": "$", "scale": 1000, "period": "month"},
    nouns={"agents": "sampled households", "units": "sampled homes"},
    names={"agent": {quartile: f"{quartile}-income households" for quartile in GROWTH}},
    mu=2.0,
    lambda_=1.0,
)
observed = {"location": households, "rents": households}
calibration = rb.calibrate(start, observed, reference="low", constants=True)
print(calibration)

base = calibration.market.solve()
gap = (base.location - calibration.location["observed"]).abs()
empty = calibration.location["observed"] == 0
rent_gap = (base.rents.stack() - calibration.rents["observed"]).abs().max()
print(f"\nBase year: largest gap {gap.max():.0e} in {len(gap):,} cells, {empty.sum():,} of them empty.")
print(f"Largest gap in rents {rent_gap:.0e}.")

growth = [{"table": "agents", "column": "count", "where": {"agent": h}, "grow": g} for h, g in GROWTH.items()]
changes = [*growth, {"setting": "rent_level.mean", "grow": 0.01}]
scenario = {"periods": list(range(BASE_YEAR, BASE_YEAR + 11)), "movers": 0.1, "change": changes}
path = rb.forecast(calibration.market, scenario, formulation="newton")
print(f"\n{path}")
by_type = path.location.groupby(["period", "type"], sort=False).sum().unstack()
print(by_type.loc[[BASE_YEAR, BASE_YEAR + 10]].round(1))

if len(sys.argv) == 3:
    calibration.save(f"{sys.argv[2]}/calibration")
    path.save(f"{sys.argv[2]}/forecast")
