"""How many of 500 seeded feasible cities, with every feature of the land model, each formulation solves.

python benchmarks/reliability.py [FORMULATION ...]
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))

import rbsm_opt as rb
from tests.land.cities import random_city

CITIES, SCALES = 500, (0.01, 20.0)  # mu and lambda are drawn log-uniformly

for formulation in sys.argv[1:] or ["auto", "reduced", "newton"]:
    continued, failures = 0, []
    for seed in range(CITIES):
        try:
            continued += "continuation" in str(random_city(seed, SCALES).solve(formulation))
        except rb.ConvergenceError:
            failures.append(seed)
    print(f"{formulation}: {CITIES - len(failures)} solved, {continued} by continuation; failed: {failures}")
