"""The whole `rbsm solve` at Santiago's size, with its report, against the import of its libraries."""

import os
import subprocess
import sys
from tempfile import TemporaryDirectory
from time import perf_counter

from rbsm_opt.land import synthetic_city

IMPORTS = "import pandas, scipy.optimize, scipy.sparse.linalg, pyomo.environ, matplotlib.pyplot"


def seconds(*arguments: str) -> float:
    """Of a new Python, which may keep its bytecode as an installed package does."""
    settings = {key: value for key, value in os.environ.items() if key != "PYTHONDONTWRITEBYTECODE"}
    started = perf_counter()
    subprocess.run([sys.executable, *arguments], env=settings, check=True, capture_output=True)
    return perf_counter() - started


if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        synthetic_city(65, 12, 404).save(model := f"{folder}/model")
        solve = "-m", "rbsm_opt", "solve", model, "--out", f"{folder}/results"
        commands = {"imports": ("-c", IMPORTS), "without a report": (*solve, "--no-report"), "whole": solve}
        rounds = [{name: seconds(*command) for name, command in commands.items()} for _ in range(3)]
    best = {name: min(times[name] for times in rounds) for name in commands}
    for name, time in best.items():
        print(f"{name}: {time:.2f} s, {time / best['imports']:.2f} times the imports")
