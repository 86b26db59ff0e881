"""How many seeded feasible markets each formulation solves from a cold start.

python benchmarks/reliability.py [cities | regions] [FORMULATION ...]

Cities are small, with every feature of the paper's model and mu and lambda from 0.01 to 20. Regions have free
entry, and up to 20 clusters, 6 types and 200 zones.
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))

import rbsm_opt as rb
from tests.land.cities import random_city, random_region

SETS = {"cities": (500, lambda seed: random_city(seed, (0.01, 20.0))), "regions": (2_000, random_region)}

count, draw = SETS[sys.argv[1] if sys.argv[1:] else "cities"]
for formulation in sys.argv[2:] or ["auto", "reduced", "newton"]:
    continued, failures = 0, []
    for seed in range(count):
        try:
            continued += "continuation" in str(draw(seed).solve(formulation))
        except rb.ConvergenceError:
            failures.append(seed)
    print(f"{formulation}: {count - len(failures)} solved, {continued} by continuation; failed: {failures}")
