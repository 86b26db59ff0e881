"""Simulated regions for calibration and backcasts."""

import numpy as np
import pandas as pd
from scipy.special import softmax

import rbsm_opt as rb

CLUSTERS = ["low", "middle", "high"]
INCOMES = np.array([-1.0, 0.0, 1.0])


def with_quality(taste, seed, zones=100):
    """A model that knows neither the taste for neighbours nor the zones' quality, and the true city.

    The share of houses moves a zone's mix, and nobody bids for it. `noise` moves nothing.
    """
    random, names = np.random.default_rng(seed), [f"z{n}" for n in range(zones)]
    houses, quality = random.uniform(0.1, 0.9, zones), random.normal(0, 0.25, zones)
    columns = {"access": random.normal(size=zones), "houses": houses, "noise": random.normal(size=zones)}
    model = rb.LandMarket(
        agents=pd.DataFrame({"agent": CLUSTERS, "count": 1000.0 * zones, "income": INCOMES}),
        zones=pd.DataFrame({"zone": names, **columns}),
        types=pd.DataFrame({"type": ["house", "flat"], "space": [1, 0]}),
        options=pd.DataFrame({"zone": names, "house": 3000 * houses, "flat": 3000 * (1 - houses)}),
        tastes=pd.DataFrame({"agent": CLUSTERS, "space": 0.0, "access": 0.0, "neighbours": 0.0}),
        attributes={"neighbours": {"of": "income", "over": "agents", "as": "mean"}},
        rent_level={"mean": 5.0},
    )
    steps = 1 + INCOMES
    tastes = {"agent": CLUSTERS, "space": 1 + steps, "access": 0.2 * steps, "neighbours": taste * (1 + steps)}
    unobserved = quality[:, None, None] * (1 + steps) + random.normal(0, 0.1, (zones, 2, 3))
    return model, model.replace(tastes=pd.DataFrame(tastes), bids=unobserved).solve("newton")


def write_region(folder, growth, seed, zones=120):
    """Censuses of 1990, 2000 and 2018, by rules that are not the land model's.

    `growth` is the region's in each of the two periods. Builders favour open land, and poor zones lose homes.
    """
    random, names = np.random.default_rng(seed), [f"{n:04}" for n in range(zones)]
    x, y = random.normal(0, 12, (2, zones))
    area = np.exp(0.12 * np.hypot(x, y) + random.normal(0.5, 0.4, zones))
    homes = random.lognormal(8, 0.5, zones)
    status = 0.03 * (np.hypot(x, y) - 15) + 0.3 * np.sin(x / 8) + random.normal(0, 0.4, zones)
    appeal, blight = random.normal(0, 0.8, (2, zones))
    folder.mkdir(parents=True)
    pd.DataFrame({"zone": names, "area": area, "x": x, "y": y}).to_csv(folder / "zones.csv", index=False)
    totals = []
    for year, years, rate in zip((1990, 2000, 2018), (0, 10, 18), (0, *growth), strict=True):
        if years:
            kept = 0.6 ** (years / 10)
            appeal, blight = (
                kept * c + random.normal(0, 0.8 * (1 - kept**2) ** 0.5, zones) for c in (appeal, blight)
            )
            gained = max(rate, 0) + 0.004 * years
            gains, losses = area**0.7 * homes**0.3 * np.exp(appeal), homes * np.exp(0.5 * blight - status)
            homes = homes + homes.sum() * (
                gained * gains / gains.sum() - (gained - rate) * losses / losses.sum()
            )
            homes = homes.clip(min=20)
            status = 0.85 ** (years / 10) * status + random.normal(0, 0.05 * years**0.5, zones)
        odds = status[:, None] * np.linspace(-1.2, 1.2, 4) + random.normal(0, 0.1, (zones, 4))
        households = pd.DataFrame(homes[:, None] * softmax(odds, axis=1), names, ["q1", "q2", "q3", "q4"])
        households = households.rename_axis(index="zone", columns="agent").stack().rename("count")
        owned = homes / (1 + np.exp(-0.5 - status))
        dwellings = pd.DataFrame({"owned": owned, "rented": homes - owned}, names)
        prices = np.exp(0.4 * status[:, None] + random.normal(0, 0.1, (zones, 2))) * 1.03 ** (year - 1990)
        prices = pd.DataFrame(prices * [500, 90_000], pd.Index(names, name="zone"), ["rent", "value"])
        (folder / str(year)).mkdir()
        households.to_csv(folder / f"{year}/households.csv")
        dwellings.rename_axis(index="zone", columns="type").stack().rename("count").to_csv(
            folder / f"{year}/dwellings.csv"
        )
        prices.mask(random.random(prices.shape) < 0.02).to_csv(folder / f"{year}/prices.csv")
        incomes = np.array([12, 29, 48, 84]) * 1000 * 1.03 ** (year - 1990)
        totals.append(households.groupby("agent").sum().reset_index().assign(period=year, income=incomes))
    pd.concat(totals).to_csv(folder / "totals.csv", index=False)
    return folder
