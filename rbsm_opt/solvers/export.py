"""A model that needs nothing but Pyomo, and its files for other solvers."""

import csv
import io
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.common.modeling import unique_component_name
from pyomo.core.expr.visitor import replace_expressions

from rbsm_opt.errors import InputError
from rbsm_opt.solvers.editable import leaves, value_of
from rbsm_opt.solvers.program import Program
from rbsm_opt.solvers.quantity import Member, Quantity

_FORMATS = {  # a file's ending: who reads it, and the writer's options
    "nl": ("AMPL's solvers", {"export_defined_variables": False}),
    "gms": ("GAMS", {}),
    "bar": ("BARON", {}),
}


def self_contained(model: Any, description: Sequence[str], held: str = "") -> Any:
    """Turn the model's quantities into variables, each with its equation, so that files have them by name.

    `held` is a sentence on what is held fixed. It is added to the description, and warned of.
    """
    quantities = [part for part in model.component_objects(pyo.Expression) if isinstance(part, Quantity)]
    equations = pyo.Constraint(pyo.Any, doc="ties each quantity to the solver's own variables")
    model.add_component(unique_component_name(model, "quantities"), equations)
    meanings: dict[int, Any] = {}
    defined = [dict(one.defined()) if one.parent_block() is model else {} for one in quantities]
    for quantity, members in zip(quantities, defined, strict=True):
        name, block = quantity.local_name, quantity.parent_block()
        block.del_component(quantity)
        if not members:
            continue
        values = {key: value_of(member) for key, member in members.items()}
        values = {key: value for key, value in values.items() if np.isfinite(value)}
        model.add_component(name, variable := pyo.Var(list(values), initialize=values, doc=quantity.doc))
        size = max(map(abs, values.values()), default=0.0) or 1.0
        for key in values:
            meaning = members[key].expr
            if pyo.is_constant(meaning):
                variable[key].fix()
            else:
                equations[name, key] = (variable[key] - meaning) / size == 0
            meanings[id(members[key])] = variable[key] if variable[key].fixed else meaning
    for component in model.component_objects((pyo.Expression, pyo.Objective, pyo.Constraint)):
        for part in component.values() if component is not equations else ():
            if any(isinstance(leaf, Member) for leaf in leaves(part.expr)):
                part.set_value(replace_expressions(part.expr, meanings))
    Program(model).bounds()  # refuses by name what is not a continuous model
    model.doc = "\n".join(filter(None, [*description, held]))
    if held:
        warnings.warn(held, stacklevel=3)
    return model


def files_of(model: Any) -> dict[str, bytes]:
    """`model.nl` with its names, the other formats that can hold the model, and a README."""
    lines, names = [model.doc, ""], io.StringIO()
    (table := csv.writer(names, lineterminator="\n")).writerow(["file", "symbol", "name"])
    with TemporaryDirectory() as folder:
        for ending, (readers, options) in _FORMATS.items():
            path = Path(folder, f"model.{ending}")
            try:
                with LoggingIntercept(io.StringIO(), "pyomo"):
                    _, key = model.write(str(path), io_options={"symbolic_solver_labels": True, **options})
                if ending != "nl":  # these writers cut names short
                    symbols = model.solutions.symbol_map[key].bySymbol
                    table.writerows((path.name, symbol, part.name) for symbol, part in symbols.items())
                lines.append(f"{path.name} is for {readers}.")
            except Exception as error:
                if ending == "nl":
                    raise InputError(f"Pyomo cannot write this model: {error}") from error
                path.unlink(missing_ok=True)
                lines.append(f"There is no {path.name}, since Pyomo cannot write it: {error}")
                warnings.warn(lines[-1], stacklevel=2)
        files = {path.name: path.read_bytes() for path in sorted(Path(folder).iterdir())}
    *header, body = files["model.nl"].split(b"\n", 10)
    files["model.nl"] = b"\n".join([*header, re.sub(rb"\t#.*", b"", body)])  # CasADi cannot read comments
    lines.append("model.col and model.row name the variables and the constraints of model.nl, in order.")
    lines.append("names.csv gives the full name of each symbol in the other files.")
    return files | {"names.csv": names.getvalue().encode(), "README.txt": "\n".join([*lines, ""]).encode()}
