"""Small cities for the tests: a plain one, and random ones with every feature."""

import numpy as np
import pandas as pd

import rbsm_opt as rb
from rbsm_opt.land import synthetic_city

FORMULATIONS = rb.LandMarket.formulations


def table(text):
    """A DataFrame from rows separated by semicolons: 'zone,value; north,1'."""
    header, *rows = ([cell.strip() for cell in row.split(",")] for row in text.split(";"))
    return pd.DataFrame(rows, columns=header)


def town(**changes):
    """100 agents, two types and three zones, without externalities or regulations."""
    tables = {
        "agents": table("agent,count,income; rich,30,30; poor,70,10"),
        "zones": table("zone,access; centre,1; north,0.4; south,0"),
        "types": table("type,space,land; house,1,1; flat,0.5,0.25"),
        "tastes": table("agent,access,space; rich,1.5,2; poor,0.8,0.5"),
        "costs": table("type,value; house,0.9; flat,0.4"),
    }
    return rb.LandMarket(**tables | changes)


def grid(values, **keys):
    index = pd.MultiIndex.from_product(keys.values(), names=keys)
    return index.to_frame(index=False).assign(value=np.ravel(values))


def random_city(seed, scales=(0.3, 3.0)):
    """A feasible city: its stock, shares, barred bids and limits are built around an interior allocation."""
    random = np.random.default_rng(seed)

    def sometimes(chance):
        return random.random() < chance

    n_agents, n_types, n_zones = random.integers(1, 6), random.integers(1, 4), random.integers(1, 8)
    city = synthetic_city(n_agents, n_types, n_zones, externality=random.uniform(-0.3, 0.8), seed=seed)
    tables, attributes = city.tables, city.settings["attributes"]
    agent, zone, kind = (tables[f"{key}s"][key] for key in ("agent", "zone", "type"))
    counts = tables["agents"]["count"].to_numpy()
    mu, lambda_ = np.exp(random.uniform(*np.log(scales), 2))
    changes = {"mu": mu, "lambda_": lambda_, "rent_level": {"mean": 0.1}}

    allowed = random.random((n_zones, n_types, n_agents)) > (0.3 if sometimes(0.4) else 0)
    allowed[0, 0] = allowed[..., 0] = True
    barred = grid(~allowed, zone=zone, type=kind, agent=agent)
    changes["barred"] = barred[barred["value"]].drop(columns="value")
    located = allowed * random.lognormal(0, 0.7, (n_zones, 1, 1)) * random.lognormal(0, 0.5, allowed.shape)
    units = (located * counts / located.sum(axis=(0, 1))).sum(axis=2)

    regime = random.choice(["new", "mixed", "fixed", "vacant"], p=[0.4, 0.4, 0.1, 0.1])
    part = random.uniform(0, 0.9, units.shape) * (random.random(units.shape) > 0.2)
    stock = units * {"new": 0, "mixed": part, "fixed": 1, "vacant": 1.05 + part / 3}[regime]
    units = np.maximum(units, stock)
    changes["options"] = grid(stock, zone=zone, type=kind).rename(columns={"value": "stock"})
    if regime == "vacant":
        changes |= {"reserve_rent": 0.05, "rent_level": None}

    if sometimes(0.5):
        suppliers = pd.DataFrame({"supplier": ["big", "small"]})
        changes["suppliers"] = suppliers.assign(share=[0.7, 0.3]) if sometimes(0.5) else suppliers
        costs = random.normal(1, 0.4, (2, n_zones, n_types))
        changes["costs"] = grid(costs, supplier=suppliers["supplier"], zone=zone, type=kind)
    if sometimes(0.3):
        sizes = random.uniform(-0.3, 0.3, 3) / counts.sum() * (random.random(3) > 0.2)
        changes["economies"] = dict(zip(("scale", "scope_zone", "scope_type"), sizes, strict=True))
    if sometimes(0.3):
        changes["anticipation"] = random.uniform(0, 1)
    if sometimes(0.3):
        attributes["crowding"] = {"of": "income", "over": "agents", "as": "total"}
        changes["tastes"] = tables["tastes"].assign(
            crowding=random.normal(-0.3, 0.3, n_agents) / counts.sum()
        )
    if sometimes(0.3):
        changes["subsidies"] = table(f"agent,zone,value; a1,z1,{random.normal()}")
    neighbours = np.zeros(units.shape)
    if sometimes(0.2):
        neighbours[-1, -1] = units.mean()
        changes["stayers"] = table(f"agent,zone,type,value; a1,z{n_zones},t{n_types},{units.mean()}")

    land, standing = tables["types"]["land"].to_numpy(), units + neighbours
    limits = []
    for name, used in zip(zone, standing, strict=True):
        limits.append(("dwellings", name, used.sum() * random.uniform(1.02, 1.6), "", "max"))
        limits.append(("land", name, used @ land * random.uniform(1.02, 1.6), "land", "max"))
        if sometimes(0.2):
            limits.append(("floor", name, used.sum() * random.uniform(0.5, 0.98), "", "min"))
    if sometimes(0.3):
        limits.append(("footprint", "", (standing @ land).sum() * random.uniform(1.01, 1.1), "land", "max"))
    changes["regulations"] = pd.DataFrame(limits, columns=["regulation", "zone", "limit", "weight", "sense"])
    return city.replace(attributes=attributes, **changes)
