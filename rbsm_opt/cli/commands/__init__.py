"""One file for each command, found by its name: `import_muland.py` is `rbsm import-muland`.

A command has `configure(parser)` and `run(args)`, and for `--help` a line of `HELP`, an `EXAMPLE` and its
page of the `MANUAL`. In an example, a name that starts with `my-` is the user's own file. A command imports
the numerics inside `run`, so that `--help` stays quick, and it fails by raising one of `rbsm_opt.errors`.
"""
