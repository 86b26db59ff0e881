"""Each formulation on a seeded city of Santiago's size, in auction passes measured in the same run.

python benchmarks/land.py [FORMULATION ...]
"""

import json
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

from measure import SANTIAGO, auction_pass, in_new_process, peak_megabytes

from rbsm_opt.land import synthetic_city

FAST = ("newton", "reduced")


def one_run(formulation: str, zones: int) -> dict[str, float]:
    synthetic_city().solve(formulation)  # loads the libraries
    before = peak_megabytes()
    city = synthetic_city(**SANTIAGO | {"zones": zones})
    runs = [city.solve(formulation).run for _ in range(3 if formulation in FAST else 1)]
    run = sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]
    return {
        "seconds": run.seconds,
        "passes": run.seconds / auction_pass(**SANTIAGO),
        "iterations": run.iterations,
        "peak": peak_megabytes(),
        "growth": peak_megabytes() - before,
    }


def whole_command() -> float:
    with TemporaryDirectory() as folder:
        model, out = Path(folder, "model"), Path(folder, "out")
        synthetic_city(**SANTIAGO).save(model)
        started = perf_counter()
        command = [sys.executable, "-m", "rbsm_opt", "solve", model, "--out", out]
        subprocess.run(command, check=True, capture_output=True)
        return perf_counter() - started


def main(formulations: list[str]) -> None:
    print(f"One auction pass takes {1e3 * auction_pass(**SANTIAGO):.2f} ms.")
    for name in formulations:
        run = in_new_process(__file__, "--one", name, SANTIAGO["zones"])
        print(
            f"{name:12} {run['passes']:7,.0f} passes {run['seconds']:7.2f} s "
            f"{run['iterations']:4} iterations {run['peak']:6,.0f} MB"
        )
        if name in FAST:
            large = in_new_process(__file__, "--one", name, 10 * SANTIAGO["zones"])
            print(
                f"  ten times the zones: {large['seconds'] / run['seconds']:.1f} times the time, "
                f"{large['growth'] / run['growth']:.1f} times the memory beyond the libraries' own"
            )
    print(f"rbsm solve, with start-up and files: {whole_command():.1f} s")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(one_run(sys.argv[2], int(sys.argv[3]))))
    else:
        main(sys.argv[1:] or [*FAST, "fixed-point", "clearing"])
