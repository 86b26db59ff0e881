"""Land and roads together on a TNTP network, as a multiple of one assignment's time in the same run.

python benchmarks/commuting.py ChicagoSketch_net.tntp ChicagoSketch_trips.tntp [formulation]

The files are those of github.com/bstabler/TransportationNetworks. The households are assumed: each zone has
homes in proportion to the trips that leave it, and jobs in proportion to those that arrive.
"""

import sys
from time import process_time

import numpy as np
import pandas as pd

import rbsm_opt as rb
from rbsm_opt.roads import Network, read_tntp


def region(network: Network) -> rb.LandMarket:
    """Five clusters and two types, with the file's number of trips. Money is thousands of dollars a year."""
    zones, nodes = network.zones.astype(str), network.nodes.astype(str)
    leaving, arriving = (network.trips.sum(axis) + 1 for axis in (1, 0))
    clusters = pd.Index([f"fifth {n + 1}" for n in range(5)], name="agent")
    cars = np.linspace(0.3, 0.7, 5)
    homes = leaving / cars.mean()
    options = pd.DataFrame({"zone": zones, "stock": 0.5 * homes, "sites": 0.02 * homes})
    options["ln_size"] = np.log(homes / homes.mean())
    links = {name: getattr(network, name) for name in ("minutes", "capacity", "b", "power")}
    links |= {"from": nodes[network.tails], "to": nodes[network.heads], "link": np.arange(len(network.links))}
    return rb.LandMarket(
        agents=pd.DataFrame({"count": homes.sum() / 5, "cars": cars}, clusters),
        zones=pd.DataFrame({"zone": zones, "jobs": arriving}),
        types=pd.DataFrame({"type": ["house", "flat"], "rooms": [6, 3.5]}),
        options=pd.concat([options.assign(type=kind) for kind in ("house", "flat")], ignore_index=True),
        tastes=pd.DataFrame({"rooms": np.linspace(1.4, 2.8, 5), "ln_size": 3.0}, clusters),
        costs=pd.DataFrame({"type": ["house", "flat"], "value": [19, 14]}),
        reserve_rents=pd.DataFrame({"type": ["house", "flat"], "value": [10, 6]}),
        links=pd.DataFrame(links),
        mu=0.4,
        lambda_=0.5,
        supply={"entry": "free", "size": "sites"},
        attachment={"by": "zone", "strength": 3.0},
        roads={
            "trips": "cars",
            "destinations": "jobs",
            "decay": 0.12,
            "within": 5,
            "value_of_time": 0.0003,
            "repeats": 460,
            "through_zones": bool(network.through.all()),
        },
    )


if __name__ == "__main__":
    network = read_tntp(*sys.argv[1:3])
    market, started = region(network), process_time()
    result = market.solve(*sys.argv[3:4])
    took = process_time() - started
    print(result)
    print(f"The solve takes {took:.1f} s of processor time.")
    for gap in 1e-6, 1e-8, 1e-10:
        started = process_time()
        traffic = network.assign(gap)
        one = process_time() - started
        print(
            f"That is {took / one:.1f} assignments of the file's trips to a gap of {gap:.0e}, at {one:.1f} s."
        )
    minutes = [table["flow"] @ table["minutes"] for table in (result.flows, traffic.flows)]
    print(f"The region's traffic takes {minutes[0] / minutes[1]:.2f} times the minutes of the file's.")
