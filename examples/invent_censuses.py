"""Invent three censuses of a region, as in models/censuses: python invent_censuses.py --out DIR [--seed N].

Nothing here is an auction or an equilibrium, so the land model is not scored on its own output. Builders put
up whole estates where there is room and the council is willing, homes age, neighbourhoods go in and out of
fashion, and the richer roughly get the better homes. Every number is assumed.
"""

import json
from argparse import ArgumentParser
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

ZONES, RADIUS, HOMES = 48, 24, 120_000  # the radius is in km, and the homes are those of the first census
CENSUSES = [2000, 2010, 2020]
GROWTH, INFLATION, LOSS = 0.018, 0.025, 0.002  # a year: homes built, money, and homes lost at the age of 50
ESTATE = 80  # homes
QUARTILES = ["lowest", "second", "third", "highest"]

parser = ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, required=True, help="the folder to write")
parser.add_argument("--seed", type=int, default=0)
args = parser.parse_args()
random = np.random.RandomState(args.seed)  # unlike default_rng, the same in every version of NumPy


def write(name, table):
    (args.out / name).parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(args.out / name, index=False, lineterminator="\n")


# Zones lie on a spiral, and are larger further out.
radii = RADIUS * ((np.arange(ZONES) + 0.5) / (ZONES + 4)) ** 0.8
angles = 2.4 * np.arange(ZONES) + random.normal(0, 0.1, ZONES)
x, y = radii * np.cos(angles), radii * np.sin(angles)
outline = shapely.Point(0, 0).buffer(RADIUS, quad_segs=6)
cells = shapely.voronoi_polygons(shapely.multipoints(np.c_[x, y]), extend_to=outline, ordered=True)
shapes = shapely.intersection(shapely.get_parts(cells), outline)
area = shapely.area(shapes)
county = np.where(radii < 8, "city", np.where(y > 0.5 * abs(x), "north", np.where(x > 0, "east", "west")))
zones = pd.DataFrame({"county": county, "area": area, "x": x, "y": y}).round(2)
zones.insert(0, "zone", zones["county"] + (zones.groupby("county").cumcount() + 1).map("-{:02}".format))
near = np.exp(-np.hypot(x - x[:, None], y - y[:, None]) / 4)
near /= near.sum(axis=1, keepdims=True)


def fashion(spread):
    """A shock to each zone, part of which it shares with its neighbours."""
    return near @ random.normal(0, 2 * spread, ZONES) + random.normal(0, spread / 2, ZONES)


def estates(weights, count, year):
    """An estate has one tenure. Those to let are of smaller homes, and commoner near the centre."""
    zone = random.choice(ZONES, round(count / ESTATE), p=weights / weights.sum())
    rented = random.rand(len(zone)) < 0.15 + 0.6 * np.exp(-radii[zone] / 8)
    size = random.normal(0, 0.25, len(zone)) - 0.4 * rented
    built = pd.DataFrame({"zone": zone, "rented": rented, "size": size, "year": year})
    return built.loc[built.index.repeat(ESTATE)]


def census(year, homes, reputation):
    """Write one census, and return the region's totals."""
    standing = homes["size"] - 0.004 * (year - homes["year"]) + reputation[homes["zone"]]
    money = (1 + INFLATION) ** (year - CENSUSES[0])
    incomes = np.sort(money * 45_000 * random.lognormal(0, 0.8, len(homes)))
    rank = (standing + random.normal(0, 0.6, len(homes))).argsort().argsort().to_numpy()
    people = homes.assign(
        zone=zones["zone"].to_numpy()[homes["zone"]],
        type=np.where(homes["rented"], "rented", "owned"),
        income=incomes[rank],
        agent=pd.Categorical.from_codes(4 * rank // len(homes), QUARTILES),
        price=money * np.exp(0.7 * standing),
    )
    write(f"{year}/households.csv", people.groupby(["zone", "agent"]).size().reset_index(name="count"))
    write(f"{year}/dwellings.csv", people.groupby(["zone", "type"]).size().reset_index(name="count"))
    medians = people.groupby(["zone", "type"])["price"].median().unstack()
    prices = pd.DataFrame({"rent": 850 * medians["rented"], "value": (150_000 * medians["owned"]).round(-2)})
    write(f"{year}/prices.csv", prices.round().astype("Int64").reset_index())
    totals = people.groupby("agent")["income"].agg(count="size", income="median")
    return totals.round({"income": -2}).astype(int)


homes = estates(area * np.exp(-radii / 7) * random.lognormal(0, 0.3, ZONES), HOMES, CENSUSES[0])
homes["year"] -= (70 * np.exp(-radii[homes["zone"]] / 15) * random.rand(len(homes))).astype(int)
room = area * (150 + 900 * np.exp(-radii / 6)) * random.lognormal(0, 0.3, ZONES)  # the homes that would fit
reputation, willing, totals = fashion(0.25), fashion(0.5), {}
for year in range(CENSUSES[0], CENSUSES[-1] + 1):
    if year in CENSUSES:
        totals[year] = census(year, homes, reputation)
    standing = np.bincount(homes["zone"], minlength=ZONES)
    draw = np.maximum(room - standing, 0.03 * room) * (near @ (standing / area)) * np.exp(willing)
    kept = homes[random.rand(len(homes)) > LOSS * (year - homes["year"]) / 50]
    homes = pd.concat([kept, estates(draw, GROWTH * len(homes), year)], ignore_index=True)
    reputation, willing = 0.98 * reputation + fashion(0.05), 0.9 * willing + fashion(0.22)

write("totals.csv", pd.concat(totals, names=["period"]).reset_index())
write("zones.csv", zones.sort_values("zone"))
degrees = shapely.transform(shapes, lambda km: (km / 111.32 - [30, 0]).round(4))  # in the open Atlantic
features = [
    json.dumps({"type": "Feature", "properties": {"zone": zone}, "geometry": shape.__geo_interface__})
    for zone, shape in zip(zones["zone"], shapely.orient_polygons(shapely.normalize(degrees)), strict=True)
]
text = '{"type": "FeatureCollection", "features": [\n' + ",\n".join(features) + "\n]}\n"
(args.out / "zones.geojson").write_text(text, encoding="utf-8", newline="\n")
print(f"Wrote {len(CENSUSES)} censuses of {ZONES} zones to {args.out}")
