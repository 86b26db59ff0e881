"""The mechanisms of the land market, one to a file, each under its equation.

A file states its equation twice: on arrays, and for Pyomo in functions that take a `Statement`. Both work in
the scaled units of `Economy`, unless they take `LandData`. Array code uses NumPy's operators and ufuncs, and
`autograd.numpy` for anything else that an unknown passes through, so its derivatives come automatically.
"""
