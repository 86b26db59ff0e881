"""One file for each command, found by its name: `import_muland.py` is `rbsm import-muland`.

A command has `HELP`, `configure(parser)` and `run(args)`. It imports the numerics inside `run`,
so that `rbsm --help` stays quick, and it fails by raising one of `rbsm_opt.errors`.
"""
