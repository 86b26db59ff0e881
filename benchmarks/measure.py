"""Yardsticks that the benchmarks share."""

import json
import resource
import subprocess
import sys
from time import perf_counter

import numpy as np

SANTIAGO = {"agents": 65, "types": 12, "zones": 404}


def auction_pass(agents: int, types: int, zones: int) -> float:
    """Seconds to subtract the maximum, exponentiate and normalise every bid, without allocating."""
    bids = np.random.default_rng(0).normal(size=(zones, types, agents))
    shares, times = np.empty_like(bids), []
    for _ in range(60):
        started = perf_counter()
        np.subtract(bids, bids.max(axis=2, keepdims=True), out=shares)
        np.exp(shares, out=shares)
        shares /= shares.sum(axis=2, keepdims=True)
        times.append(perf_counter() - started)
    return float(np.median(times))


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def in_new_process(script: str, *arguments: object) -> dict[str, float]:
    """The JSON that a script prints. A process of its own makes its peak memory its own."""
    command = [sys.executable, script, *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
