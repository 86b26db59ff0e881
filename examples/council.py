"""Five questions that councils debate: python council.py [REGION] [--out DIR].

region.py calibrates the region, and each file in council/ is a policy for it ten years on. Money is thousands
of dollars a month.
"""

import io
import runpy
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd

import rbsm_opt as rb

# Assumed, since censuses tell nothing of zoning, travel or social housing.
GROWTH = 1.15  # in the households that would live in the region at today's rents
ROOM = 1.1  # the homes that zoning allows in a zone, over those of today
TIME = 0.002  # of income, for a minute off each trip to work: 40 trips a month, at half the wage

HERE = Path(__file__).parent
with redirect_stdout(io.StringIO()):
    calibrated = runpy.run_path(str(HERE / "region.py"))
today, out = calibrated["calibration"].equilibrium, calibrated["args"].out
tables = today.market.tables
agents, zones, homes = tables["agents"], tables["zones"], today.units.sum(axis=1).to_numpy()

# The inner ring has the quarter of the zones nearest the centre. The line runs east, beyond it.
x, y = (zones[axis] - np.average(zones[axis], weights=homes) for axis in "xy")
ring = pd.qcut(np.hypot(x, y), [0, 0.25, 0.6, 1], ["inner", "middle", "outer"]).astype(str)
zones = zones.assign(ring=ring, line=np.where((ring != "inner") & (x > 2 * abs(y)), "near", "far"))

# Affordable homes are cheap rented ones that only the poorest cluster may take. Few are built unasked.
poorest = agents.loc[agents["income"].idxmin(), "agent"]
parts = {}
for name in "types", "options", "bids", "costs", "cost_slopes", "reserve_rents":
    table = tables[name]
    affordable = table[table["type"] == "cheap rented"].assign(type="affordable")
    parts[name] = pd.concat([table, affordable.assign(stock=0.0) if name == "options" else affordable])

# Three rules. Only zoning binds until a policy tightens the others.
types = parts.pop("types")
is_market = types["type"] != "affordable"
rules = pd.concat(
    [
        zones[["zone"]].assign(regulation="zoning", limit=ROOM * homes, weight="home"),
        pd.DataFrame({"regulation": ["inclusion"], "limit": homes.sum(), "weight": "inclusion"}),
    ]
)
caps = (2 * today.rents["cheap rented"]).dropna().rename("value").reset_index().assign(type="cheap rented")
region = today.market.replace(
    **parts,
    agents=agents.assign(
        count=GROWTH * agents["count"], group=np.where(agents["agent"] == poorest, "poorest", "others")
    ),
    zones=zones.assign(minutes_saved=0.0),
    types=types.assign(home=1, inclusion=np.where(is_market, 1.0, -100.0)),
    tastes=agents[["agent"]].assign(minutes_saved=TIME * agents["income"]),
    barred=agents.loc[agents["agent"] != poorest, ["agent"]].assign(type="affordable"),
    regulations=rules,
    rent_caps=caps,
    supply={"entry": "free", "size": "area", "years": 10},
    start=None,
)

if __name__ == "__main__":
    results = {}
    for file in sorted(HERE.glob("council/*.toml")):
        results[file.stem] = best = rb.optimize(region, file, starts=1)
        print(f"\n{file.stem}\n{best}")
        if out:
            best.save(out / file.stem)
