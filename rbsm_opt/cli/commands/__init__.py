"""The commands, by subject. `arguments.py` says how one is declared.

A command imports the numerics when it runs, so that `--help` stays quick, and it fails by raising one of
`rbsm_opt.errors`. In an example, a name that starts with `my-` is the user's own file.
"""

from rbsm_opt.cli.commands import decisions, models, rental, studies  # noqa: F401
