"""The part of cyipopt that the bridge uses, over the IPOPT in CasADi's wheel, for where there is no cyipopt.

The signatures are those of IPOPT's C interface, `IpStdCInterface.h`.
"""

import sys
from collections.abc import Callable
from contextlib import suppress
from ctypes import CDLL, CFUNCTYPE, POINTER, byref, c_bool, c_double, c_int, c_void_p
from pathlib import Path
from typing import Any

import casadi
import numpy as np
from numpy.ctypeslib import as_array

_FILE = {"win32": "libipopt-3.dll", "darwin": "libipopt.3.dylib"}.get(sys.platform, "libipopt.so.3")
_ipopt = CDLL(str(Path(casadi.__file__).with_name(_FILE)))
_ipopt.CreateIpoptProblem.restype = c_void_p
_version = c_int(), c_int(), c_int()
_ipopt.GetIpoptVersion(*map(byref, _version))
IPOPT_VERSION = tuple(part.value for part in _version)

_VECTOR = POINTER(c_double)
_POINT = c_int, _VECTOR, c_bool  # its size, itself, and whether it is new
_MATRIX = c_int, POINTER(c_int), POINTER(c_int), _VECTOR  # how many entries, their rows, columns and values


class CyIpoptEvaluationError(ArithmeticError):
    """Tells IPOPT that a function has no value at this point."""


class IpoptProblem:
    """`bounds` are the lower and upper ones of the `n` variables, and then of the `m` rows."""

    def __init__(self, n: int, m: int, functions: Any, *bounds: np.ndarray) -> None:
        self._sizes = n, m, n, n  # of a point, and of the multipliers of rows, lower and upper bounds
        of_jacobian, of_hessian = functions.jacobianstructure(), functions.hessianstructure()

        def dense(function: Callable[..., Any]) -> Callable[..., None]:
            return lambda _, x, *rest: _fill(rest[-1], function(_read(x, n)))

        def jacobian(_: int, x: Any, *rest: Any) -> None:
            _fill_matrix(rest, of_jacobian, lambda: functions.jacobian(_read(x, n)))

        def hessian(_: int, x: Any, new: bool, factor: float, size: int, weights: Any, *rest: Any) -> None:
            _fill_matrix(rest, of_hessian, lambda: functions.hessian(_read(x, n), _read(weights, m), factor))

        self._callbacks = (  # kept for as long as IPOPT may call them
            _callback(dense(functions.objective), *_POINT, _VECTOR),
            _callback(dense(functions.constraints), *_POINT, c_int, _VECTOR),
            _callback(dense(functions.gradient), *_POINT, _VECTOR),
            _callback(jacobian, *_POINT, c_int, *_MATRIX),
            _callback(hessian, *_POINT, c_double, c_int, _VECTOR, c_bool, *_MATRIX),
        )
        self._progress = _callback(functions.intermediate, c_int, c_int, *[c_double] * 8, c_int)
        limits, entries = [_pointer(bound) for bound in bounds], (len(of_jacobian[0]), len(of_hessian[0]))
        created = _ipopt.CreateIpoptProblem(n, *limits[:2], m, *limits[2:], *entries, 0, *self._callbacks)
        self._handle = c_void_p(created)
        _ipopt.SetIntermediateCallback(self._handle, self._progress)

    def add_option(self, name: str, value: Any) -> None:
        if isinstance(value, str):
            add, value = _ipopt.AddIpoptStrOption, value.encode()
        elif isinstance(value, float):
            add, value = _ipopt.AddIpoptNumOption, c_double(value)
        else:
            add = _ipopt.AddIpoptIntOption
            if c_int(value).value != value:
                raise OverflowError(name)
        add.restype = c_bool
        if not add(self._handle, name.encode(), value):
            raise TypeError(name)

    def set_problem_scaling(self, objective: float, variables: np.ndarray, rows: np.ndarray) -> None:
        _ipopt.SetIpoptProblemScaling(self._handle, c_double(objective), _pointer(variables), _pointer(rows))

    def solve(self, start: np.ndarray, *multipliers: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
        given = start, *(multipliers or map(np.zeros, self._sizes[1:]))
        x, *found = (np.array(vector, float) for vector in given)  # copies, which IPOPT overwrites
        status = _ipopt.IpoptSolve(self._handle, _pointer(x), None, None, *map(_pointer, found), None)
        return x, {"status": status, **dict(zip(("mult_g", "mult_x_L", "mult_x_U"), found, strict=True))}

    def get_current_iterate(self) -> dict[str, np.ndarray]:
        x, on_rows, on_lower, on_upper = map(np.zeros, self._sizes)
        of_variables, of_rows = (len(x), *map(_pointer, (x, on_lower, on_upper))), (None, _pointer(on_rows))
        _ipopt.GetIpoptCurrentIterate(self._handle, False, *of_variables, len(on_rows), *of_rows)
        return {"x": x, "mult_g": on_rows, "mult_x_L": on_lower, "mult_x_U": on_upper}

    def close(self) -> None:
        _ipopt.FreeIpoptProblem(self._handle)
        del self._callbacks, self._progress  # they hold the model's functions in a cycle


Problem = IpoptProblem  # cyipopt's name


def _callback(function: Callable[..., Any], *types: Any) -> Any:
    """A C function that says whether it succeeded. Its last argument is unused.

    No other exception can pass through C, so `function` must keep any for its caller, as `run` does.
    """

    def succeeds(*arguments: Any) -> bool:
        with suppress(CyIpoptEvaluationError):
            return function(*arguments[:-1]) is not False
        return False

    return CFUNCTYPE(c_bool, *types, c_void_p)(succeeds)


def _pointer(vector: np.ndarray) -> Any:
    return np.ascontiguousarray(vector, float).ctypes.data_as(_VECTOR)


def _read(vector: Any, size: int) -> np.ndarray:
    return as_array(vector, (size,)).copy()


def _fill(target: Any, values: Any) -> None:
    as_array(target, (np.size(values),))[:] = values


def _fill_matrix(arguments: tuple[Any, ...], pattern: Any, entries: Callable[[], Any]) -> None:
    """IPOPT asks once for the pattern, and from then on for the values."""
    rows, columns, values = arguments[-3:]
    if values:
        _fill(values, entries())
    else:
        _fill(rows, pattern[0])
        _fill(columns, pattern[1])
