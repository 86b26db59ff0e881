"""What mechanisms cost at Santiago's size, as a multiple of a plain solve in the same run.

python benchmarks/mechanisms.py
"""

from time import process_time

import numpy as np
from measure import SANTIAGO

from rbsm_opt.land import Mechanism, synthetic_city

STEPS = np.arange(SANTIAGO["zones"])
NEARNESS = np.exp(-np.abs(STEPS[:, None] - STEPS) / 3)


class ByZone(Mechanism):
    def bid(self, city):
        return -0.4 * (city.located.sum(axis=(1, 2), keepdims=True) / 3600) ** 3


class AcrossZones(Mechanism):
    def bid(self, city):
        return -0.3 * np.log(NEARNESS @ city.located.sum(axis=(1, 2)))[:, None, None]


class ByZoneAndCluster(Mechanism):
    def bid(self, city):
        return -0.1 * np.log(city.located.sum(axis=1, keepdims=True))


def regions(city):
    """The city under free entry, with nearly all of it standing: plain, and with the four that respond."""
    solved = city.solve("newton")
    options, rents = (0.97 * solved.units.stack()).to_frame("stock"), solved.rents.stack().rename("value")
    plain = city.replace(
        options=options.assign(sites=0.03 * options["stock"]),
        supply={"entry": "free", "size": "sites"},
        costs=rents,
        reserve_rents=rents - 3,
    )
    yield "plain", plain
    for keys in ["zone"], ["zone", "type"]:
        closed = plain.replace(
            attachment=[{"by": key, "strength": 0.6 / (n + 1)} for n, key in enumerate(keys)],
            cost_slopes=(2 / options["stock"]).rename("value"),
            demolition={"scale": 0.75},
            demolition_rents=rents - 7.5,
        )
        agents = city.tables["agents"].assign(outside=closed.solve("newton").levels.to_numpy())
        yield (
            f"all four, attached by {' and '.join(keys)}",
            closed.replace(agents=agents, migration={"rate": 0.25, "outside": "outside"}),
        )


def seconds(market, formulation="newton") -> float:
    times = []
    for _ in range(3):
        started = process_time()
        market.solve(formulation)
        times.append(process_time() - started)
    return float(np.median(times))


if __name__ == "__main__":
    city = synthetic_city(**SANTIAGO)
    print(f"A plain solve takes {(plain := seconds(city)):.2f} s of processor time.")
    for kind in ByZone, AcrossZones, ByZoneAndCluster:
        print(f"{kind.__name__:18}{seconds(city.replace(mechanisms=[kind()])) / plain:5.1f} times")
    markets = dict(regions(city))
    for formulation in "auto", "newton":
        times = {name: seconds(market, formulation) for name, market in markets.items()}
        for name, took in times.items():
            print(f"Free entry, {formulation}, {name}: {took:.2f} s, {took / times['plain']:.1f} times")
