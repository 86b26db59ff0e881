"""From the Bay Area's zone table of 2015 to households and jobs in 2020 and 2050, scored on 2020.

FOLDER holds the Metropolitan Transportation Commission's land use tables of its 1,454 travel zones, saved as
taz_2015.csv and taz_2020.csv. They are in its repository https://github.com/BayAreaMetro/petrale. For maps,
put the zones' shapefile there too, and install the extra 'gis'. The package activitysim has one, in
examples/prototype_mtc/notebooks/zone_shapefile.

Of 2020 the forecast is given only the regional totals. The table has no rents and no earlier year, so rents,
the responses, the pace of building and the growth after 2020 are assumed.
Money is thousands of dollars a month.
"""

import sys
from pathlib import Path

import pandas as pd

import rbsm_opt as rb

USAGE = f"usage: python bay_area.py FOLDER [FOLDER FOR THE RESULTS]\n\n{__doc__}"
if len(sys.argv) not in (2, 3) or sys.argv[1] in ("-h", "--help"):
    sys.exit(USAGE)
files = {year: Path(sys.argv[1], f"taz_{year}.csv") for year in (2015, 2020)}
if absent := [file for file in files.values() if not file.is_file()]:
    sys.exit(f"There is no file {absent[0]}.\n{USAGE}")

INCOMES = {
    "HHINCQ1": "low-income households",
    "HHINCQ2": "modest-income households",
    "HHINCQ3": "middle-income households",
    "HHINCQ4": "high-income households",
}
SECTORS = {  # an agent is one job
    "RETEMPN": "retail jobs",
    "FPSEMPN": "financial and professional jobs",
    "HEREMPN": "health, education and recreation jobs",
    "AGREMPN": "farm and resource jobs",
    "MWTEMPN": "manufacturing, wholesale and transport jobs",
    "OTHEMPN": "other jobs",
}
TYPES = {"SFDU": "house", "MFDU": "flat", "jobs": "workplace"}
GROWTH = 0.009  # a year after 2020. It is also the pace of building in 2015

tables = {
    year: pd.read_csv(file, index_col="ZONE").rename_axis("zone").clip(lower=0)
    for year, file in files.items()
}
base = tables[2015].assign(jobs=tables[2015][list(SECTORS)].sum(axis=1))
units = base[list(TYPES)].rename(columns=TYPES).rename_axis(columns="type").stack().rename("units")
totals = {
    year: table[[*INCOMES, *SECTORS]].sum().rename_axis("agent").rename("count")
    for year, table in tables.items()
}

agents = totals[2015].to_frame().assign(submarket=["homes"] * 4 + ["work"] * 6, rich=[0, 0, 0, 1] + [0] * 6)
model = rb.LandMarket(
    agents=agents,
    zones=base[["COUNTY"]].assign(centre=1 * (base["AREATYPE"] <= 2)),
    types=pd.DataFrame(
        {"type": list(TYPES.values()), "submarket": ["homes", "homes", "work"], "garden": [1, 0, 0]}
    ),
    options=pd.DataFrame({"stock": units, "sites": GROWTH * units}),
    tastes=pd.DataFrame(0.0, agents.index, ["garden", "centre", "rich_neighbours"]),
    attributes={
        "rich_neighbours": {"of": "rich", "over": "agents", "as": "mean", "among": {"submarket": "homes"}}
    },
    reserve_rents=pd.DataFrame({"type": list(TYPES.values()), "value": [1.5, 1.0, 0.2]}),
    supply={"entry": "free", "size": "sites"},
    groups=["COUNTY"],
    money={"symbol": "$", "scale": 1000, "period": "month"},
    nouns={
        "agents": {"homes": "households", "work": "jobs"},
        "units": {"homes": "homes", "work": "workplaces"},
    },
    names={"agent": INCOMES | SECTORS},
    mu=2.0,
    lambda_=4.0,
)
observed = {"location": base[agents.index].reset_index(), "units": units}
calibration = rb.calibrate(
    model, observed, constants=True, vacancy=0.1, responses=True
)  # no vacant workplace is counted
print(calibration)

changes = [
    {"at": 2020, "table": "agents", "rows": totals[2020].reset_index()},
    {"from": 2030, "table": "agents", "column": "count", "grow": GROWTH},
]
path = rb.forecast(
    calibration.market, {"periods": [2015, 2020, 2030, 2040, 2050], "change": changes}, formulation="newton"
)
by_type = path.stock.assign(paid=path.stock["rent"] * path.stock["units"]).groupby(["type", "period"]).sum()
shown = {
    "units": by_type["units"],
    "vacancy": by_type["vacant"] / by_type["units"],
    "rent": by_type["paid"] / by_type["units"],
}
print("", path, pd.DataFrame(shown).round(3), sep="\n")

scored = {}
for name, clusters in {"households": INCOMES, "jobs": SECTORS}.items():
    scored[name] = rb.backcast(path, {2020: tables[2020][list(clusters)].reset_index()})
    print(f"\nOf {name}: {scored[name]}")

if len(sys.argv) == 3:
    shapefile = next(Path(sys.argv[1]).glob("*.shp"), None)
    shapes = shapefile and {"file": shapefile, "zone": "TAZ1454"}
    for name, result in {"calibration": calibration, "forecast": path, **scored}.items():
        rb.report.save(result, f"{sys.argv[2]}/{name}", shapes=shapes, geojson=bool(shapes))
