"""CasADi's own IPOPT on an .nl file. It shares no code with the bridge."""

import casadi


def solution_of(path, **options):
    problem = casadi.NlpBuilder()
    problem.import_nl(str(path))
    options = {"print_level": 0, "sb": "yes", "tol": 1e-10, "bound_relax_factor": 0, **options}
    solver = casadi.nlpsol("file", "ipopt", problem, {"ipopt": options, "print_time": False, "expand": True})
    bounds = {"lbx": problem.x_lb, "ubx": problem.x_ub, "lbg": problem.g_lb, "ubg": problem.g_ub}
    found = solver(x0=problem.x_init, **bounds)["x"].elements()
    assert solver.stats()["success"], solver.stats()["return_status"]
    return found


def solve_file(path):
    """The solution, by the names in the .col file."""
    return dict(zip(path.with_suffix(".col").read_text().splitlines(), solution_of(path), strict=True))


def solve_elsewhere(model, folder, **options):
    """Write the model as Pyomo does by default, and load the solution into it."""
    _, symbols = model.write(str(folder / "model.nl"))
    for column, value in enumerate(solution_of(folder / "model.nl", **options)):
        model.solutions.symbol_map[symbols].bySymbol[f"v{column}"].set_value(value, skip_validation=True)
    return model
