"""Which projects to fund, and how the choice fares if people value access to jobs less or more."""

import rbsm_opt as rb
from rbsm_opt.policy import stress

best = rb.optimize(rb.load("models/region"), "models/region/policies/projects.toml")
print(best)
print(best.appraisal.by("county").loc["homes", "change"].unstack("measure").round(3).to_string())

tastes = {"name": "taste for jobs", "table": "tastes", "column": "jobs_nearby", "times": [0.5, 1.25]}
gains = stress(best, {"vary": tastes}, workers=1).values.xs("welfare", level="outcome")["change"]
for times, gain in zip(tastes["times"], gains, strict=True):
    print(f"With {times} times the taste for jobs, the same projects change welfare by {gain:+,.0f}.")
