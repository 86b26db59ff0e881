"""Traffic assignment against published optima and AequilibraE, in processor time on one core.

Run `python benchmarks/roads.py FOLDER [PYTHON]`. The folder has the TNTP files of Sioux Falls, Anaheim and
Chicago Sketch, from github.com/bstabler/TransportationNetworks. PYTHON is an interpreter with AequilibraE,
if this one lacks the extra `benchmarks`. Each measurement has its own process, and leaves out the reading.
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time

import numpy as np
from measure import in_new_process, peak_megabytes

# The published optimum, and the minutes for each unit of length.
NETWORKS = {
    "SiouxFalls": (4_231_335.287, 0),
    "Anaheim": (1_286_032.171, 0),
    "ChicagoSketch": (17_313_018.739, 0.04),
}
GAP = 1e-6


def read(folder, name):
    from rbsm_opt.roads import read_tntp

    files = (Path(folder, f"{name}_{part}.tntp") for part in ("net", "trips"))
    return read_tntp(*files, per_length=NETWORKS[name][1])


def timed(function, *arguments):
    started = process_time()
    return function(*arguments), process_time() - started


def ours(folder, name, gap):
    traffic, seconds = timed(read(folder, name).assign, float(gap))
    error = abs(traffic.objective / NETWORKS[name][0] - 1)
    return {"seconds": seconds, "gap": traffic.gap, "off the optimum": error, "MB": peak_megabytes()}


def with_destinations(folder, name):
    """Trips leave and are drawn as in the file. A decay of 0.12, and 3 minutes within a zone, are assumed."""
    from autograd import make_jvp, make_vjp

    from rbsm_opt.roads.commuting import commuting

    network = read(folder, name)
    origins, attractions = network.trips.sum(axis=1), network.trips.sum(axis=0)
    change = origins * np.random.default_rng(0).normal(size=len(origins))

    def access(origins):
        return commuting(network, origins, attractions, 3.0, 0.12)[0]

    return {
        "cold": timed(access, origins)[1],
        "first derivative": timed(make_jvp(access)(origins), change)[1],
        "forward": timed(make_jvp(access)(origins), change)[1],
        "backward": timed(make_vjp(access)(origins)[0], change)[1],
        "after 0.01%": timed(access, origins + 1e-4 * change)[1],
        "after 5%": timed(access, origins + 0.05 * change)[1],
        "MB": peak_megabytes(),
    }


def aequilibrae(file):
    """Bi-conjugate Frank-Wolfe on the arrays in this file."""
    import pandas as pd
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.routing import Network
    from aequilibrae.traffic import TrafficAssignment, TrafficClass, vdf

    arrays = dict(np.load(file))
    trips, through = arrays.pop("trips"), arrays.pop("through")
    links, zones = np.arange(len(arrays["b"])) + 1, np.arange(len(trips)) + 1
    arrays["minutes"] = arrays["minutes"].clip(1e-9)  # it divides by them
    table = pd.DataFrame({"link_id": links, "direction": 1, "modes": "c", **arrays})
    demand = AequilibraeMatrix(index=zones)
    demand["trips"] = trips
    options = {"block_centroid_flows": not through.all()}
    run = TrafficAssignment(
        network=Network(table, centroids=zones),
        classes=[
            TrafficClass(
                mode="c", cost="minutes", demand=demand, fixed_cost_field="extra", graph_options=options
            )
        ],
        time_field="minutes",
        capacity_field="capacity",
        vdf=vdf.bpr,
        name_mapping={"alpha": "b", "beta": "power"},
        algorithm="bfw",
    )
    results, seconds = timed(lambda: run.execute(max_iterations=10_000, rgap=GAP, cores=1))
    return {"seconds": seconds, "flows": results["PCE_tot"].reindex(links).fillna(0).tolist()}


def theirs(network, python):
    """AequilibraE's time, and the gap that our check finds in its flows."""
    from rbsm_opt.roads.check import errors

    names = "minutes", "capacity", "b", "power", "extra", "trips", "through"
    with TemporaryDirectory() as scratch:
        file, arrays = Path(scratch, "network.npz"), {name: getattr(network, name) for name in names}
        np.savez(file, a_node=network.tails + 1, b_node=network.heads + 1, **arrays)
        command = [python, __file__, "aequilibrae", file]
        found = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    return {
        "seconds": found["seconds"],
        "gap": errors(network, network.trips, np.array(found["flows"]))["gap"],
    }


def show(title, figures):
    print(f"  {title}: " + ", ".join(f"{name} {value:.3g}" for name, value in figures.items()), flush=True)


def main(folder, python=sys.executable):
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", AEQ_SHOW_PROGRESS="FALSE")
    for name in NETWORKS:
        print(name)
        show("to 1e-10", in_new_process(__file__, "ours", folder, name, 1e-10))
        show("to 1e-6", own := in_new_process(__file__, "ours", folder, name, GAP))
        other = theirs(read(folder, name), python)
        show("AequilibraE to 1e-6", {**other, "times as long": other["seconds"] / own["seconds"]})
        show("with destinations, seconds", in_new_process(__file__, "with_destinations", folder, name))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (ours, with_destinations, aequilibrae)}
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    elif sys.argv[1] in parts:
        print(json.dumps(parts[sys.argv[1]](*sys.argv[2:])))
    else:
        main(*sys.argv[1:])
