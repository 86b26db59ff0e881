"""What a user's mechanism costs at Santiago's size, as a multiple of a plain solve in the same run.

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


def seconds(market) -> float:
    times = []
    for _ in range(3):
        started = process_time()
        market.solve("newton")
        times.append(process_time() - started)
    return float(np.median(times))


if __name__ == "__main__":
    city = synthetic_city(**SANTIAGO)
    print(f"A plain solve takes {(plain := seconds(city)):.2f} s of processor time.")
    for kind in ByZone, AcrossZones, ByZoneAndCluster:
        print(f"{kind.__name__:18}{seconds(city.replace(mechanisms=[kind()])) / plain:5.1f} times")
