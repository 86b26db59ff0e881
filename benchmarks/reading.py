"""Processor time to build and change a small land market, and to load and save a large one.

Run from the project's root: python benchmarks/reading.py
"""

import time
import timeit
from pathlib import Path
from tempfile import TemporaryDirectory

import rbsm_opt as rb
from rbsm_opt.land import synthetic_city


def show(name, work, repeat):
    seconds = min(timeit.repeat(work, timer=time.process_time, number=1, repeat=repeat))
    print(f"{name:44}{seconds:8.4f} s")


if __name__ == "__main__":
    small, large = synthetic_city(4, 2, 5), synthetic_city(65, 12, 404)
    tables, attributes, result = small.tables, small.settings["attributes"], large.solve("newton")
    show("Build a small market", lambda: rb.LandMarket(**tables, attributes=attributes), 30)
    show("Replace a setting", lambda: small.replace(mu=2), 30)
    show("Replace its agents", lambda: small.replace(agents=tables["agents"]), 30)
    show("Replace its regulations", lambda: small.replace(regulations=tables["regulations"]), 30)
    show("Replace a setting at Santiago's size", lambda: large.replace(mu=2), 3)
    with TemporaryDirectory() as folder:
        large.save(Path(folder, "model"))
        show("Load at Santiago's size", lambda: rb.load(Path(folder, "model")), 3)
        show("Save the result at Santiago's size", lambda: result.save(Path(folder, "out")), 2)
