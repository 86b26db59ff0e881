"""A constraint on located agents in every zone of a city of Santiago's size, against the city without it."""

from time import process_time

import pyomo.environ as pyo
from measure import SANTIAGO, peak_megabytes

from rbsm_opt.land import synthetic_city

city = synthetic_city(**SANTIAGO)
counts = city.tables["agents"]["count"]
least = 0.8 * counts[0] / counts.sum()
synthetic_city().solve("reduced")  # imports the solvers

started = process_time()
city.solve("reduced")
free, started = process_time() - started, process_time()
problem = city.build("reduced")
problem.model.mix = pyo.Constraint(
    problem.model.zones, rule=lambda m, zone: sum(m.located["a1", zone, :]) >= least * sum(m.units[zone, :])
)
binding = (problem.solve().shadow_price("mix") > 0).sum()
seconds = process_time() - started
print(f"{binding} bind: {seconds:.1f} s, {seconds / free:.1f} times that without, {peak_megabytes():.0f} MB")
