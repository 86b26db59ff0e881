"""Small cities for the tests: a plain one, and random ones with every feature."""

from functools import cache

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
    return _plain_town().replace(**changes)


@cache
def _plain_town():
    return rb.LandMarket(
        agents=table("agent,count,income; rich,30,30; poor,70,10"),
        zones=table("zone,access; centre,1; north,0.4; south,0"),
        types=table("type,space,land; house,1,1; flat,0.5,0.25"),
        tastes=table("agent,access,space; rich,1.5,2; poor,0.8,0.5"),
        costs=table("type,value; house,0.9; flat,0.4"),
    )


def grid(values, **keys):
    index = pd.MultiIndex.from_product(keys.values(), names=keys)
    return index.to_frame(index=False).assign(value=np.ravel(values))


@cache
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


@cache
def solved_city(seed):
    """A `random_city` solved by Newton's method, which several tests compare with."""
    return random_city(seed).solve("newton")


@cache
def random_region(seed, most=(20, 6, 200), scales=(0.3, 3.0)):
    """A feasible region under free entry, growing or shrinking, with up to `most` clusters, types and zones.

    Zones differ a hundredfold in size, and some are empty. Half of the regions have firms as well.
    """
    random = np.random.default_rng(seed)
    n_agents, n_types, n_zones = (random.integers(2, n + 1) for n in most)
    agent, kind, zone = (
        [f"{c}{n}" for n in range(size)] for c, size in zip("atz", (n_agents, n_types, n_zones), strict=True)
    )
    has_firms = random.random() < 0.5
    is_firm, for_work = (
        has_firms * (np.arange(n) >= max(1, round(0.7 * n))) > 0 for n in (n_agents, n_types)
    )
    mu, lambda_ = np.exp(random.uniform(*np.log(scales), 2))

    acres = random.lognormal(3, 1, n_zones)
    stock = np.round(5 * acres[:, None] * random.lognormal(0, 0.8, (n_zones, n_types)))
    stock[2:] *= random.random((n_zones - 2, 1)) > 0.05
    stock[:2] += 1
    units = stock + random.uniform(0.01, 0.3) * stock.mean() * random.lognormal(0, 0.7, stock.shape)
    has_reserve = random.random(stock.shape) > (0.3 if random.random() < 0.3 else 0)
    let = units * (1 - random.uniform(0.02, 0.3) * has_reserve)
    counts = random.lognormal(0, 0.7, n_agents)
    for work in {False, has_firms}:
        counts[is_firm == work] *= let[:, for_work == work].sum() / counts[is_firm == work].sum()

    income = random.lognormal(1.6, 0.5, n_agents) * ~is_firm
    county = random.integers(0, 1 + n_zones // 10, n_zones).astype(str)
    limits = [
        ("homes", name, "", row @ ~for_work * random.uniform(1.001, 1.3), "home")
        for name, row in zip(zone, units, strict=True)
        if random.random() < 0.7
    ]
    for name in np.unique(county)[::2]:
        limits.append(("growth", "", name, units[county == name].sum() * random.uniform(1.001, 1.05), ""))
    reserves = grid(random.normal(0.7, 0.3, stock.shape), zone=zone, type=kind)
    pull = random.uniform(-0.05, 0.15)
    return rb.LandMarket(
        agents=pd.DataFrame(
            {"agent": agent, "count": counts, "income": income, "jobs": 1.0 * is_firm}
            | {"submarket": np.where(is_firm, "work", "homes")}
        ),
        zones=pd.DataFrame(
            {"zone": zone, "county": county, "acres": acres, "access": random.normal(0, 1, n_zones)}
        ),
        types=pd.DataFrame(
            {"type": kind, "room": random.uniform(0.5, 2, n_types), "home": 1.0 * ~for_work}
            | {"submarket": np.where(for_work, "work", "homes")}
        ),
        options=grid(stock, zone=zone, type=kind).rename(columns={"value": "stock"}),
        tastes=pd.DataFrame(
            {"agent": agent, "access": random.normal(0.3, 0.2, n_agents), "room": 0.1 * income}
            | {"neighbours": pull * income / 5}
        ),
        bids=grid(random.normal(0, 0.3, (n_agents, n_zones)), agent=agent, zone=zone),
        costs=grid(random.normal(2.5, 0.5, stock.shape), zone=zone, type=kind),
        reserve_rents=reserves[has_reserve.ravel()],
        regulations=pd.DataFrame(limits, columns=["regulation", "zone", "county", "limit", "weight"]),
        attributes={
            "neighbours": {"of": "income", "over": "agents", "as": "mean", "among": {"submarket": "homes"}}
        },
        supply={"entry": "free", "size": "acres"},
        mu=mu,
        lambda_=lambda_,
    )


def in_space(city, seed=0, decay=0.3):
    """The city with its first attribute spread over neighbours, and a taste for the agents within reach."""
    random, tables, attributes = np.random.default_rng(seed), city.tables, city.settings["attributes"]
    zones = tables["zones"]["zone"]
    points = random.uniform(0, 20, (len(zones), 2))
    minutes = np.hypot(*(points[:, None] - points).T) * random.uniform(1, 1.3, (len(zones),) * 2) + 1
    next(iter(attributes.values())).update(across="minutes", decay=decay)
    attributes["nearby"] = {"of": "one", "over": "agents", "as": "total", "log": True}
    attributes["nearby"] |= {"across": "minutes", "decay": 0.1}
    return city.replace(
        agents=tables["agents"].assign(one=1.0),
        tastes=tables["tastes"].assign(nearby=random.uniform(0, 0.3, len(tables["tastes"]))),
        travel=grid(minutes, **{"from": zones, "to": zones}).rename(columns={"value": "minutes"}),
        attributes=attributes,
        anticipation=None,
    )


def responding(region, seed, chance=0.75):
    """A `random_region` with attachment, migration, rising costs and demolition, each by this chance."""
    random, tables, mu = np.random.default_rng(seed), region.tables, region.mu
    plain, agents, options = region.solve("newton"), tables["agents"], tables["options"][["zone", "type"]]

    def some(values):
        """A value table that leaves out a fifth of the options."""
        return options.assign(value=values)[random.random(len(options)) < 0.8]

    def per_agent(most):
        return random.uniform(0, most, len(agents)) * (random.random(len(agents)) < 0.8)

    by = [key for key in ("zone", "county", "type", "room") if random.random() < 0.5] or ["zone"]
    rents = plain.rents.fillna(0).to_numpy().ravel()
    changes = [
        {"attachment": [{"by": key, "strength": "ties" if key == by[0] else 0.4 / mu} for key in by]},
        {"migration": {"rate": "mobility", "outside": "outside"}},
        {"cost_slopes": some(random.uniform(0, 9, len(options)) / (1 + tables["options"]["stock"]) / mu)},
        {"demolition": {"scale": random.uniform(0.3, 2) * mu}, "demolition_rents": some(rents - 3 / mu)},
    ]
    outside = plain.levels.to_numpy() + random.normal(0, 0.3 / mu, len(agents))
    agents = agents.assign(ties=per_agent(2 / mu), mobility=per_agent(0.5 * mu), outside=outside)
    return region.replace(
        agents=agents, **{k: v for one in changes if random.random() < chance for k, v in one.items()}
    )
