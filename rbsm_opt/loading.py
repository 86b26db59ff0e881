"""From a model folder to a market, and the examples that come with the package."""

import os
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import Any

from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.tables import Folder
from rbsm_opt.tables.market import opened

# Imported on first use, so that one kind never waits for another's solvers.
KINDS = {kind: (f"rbsm_opt.{kind}", f"{kind.title()}Market") for kind in ("land", "assignment", "rental")}


def load(path: str | PathLike[str]) -> Any:
    """Read a model folder of any kind.

    Parameters
    ----------
    path
        The folder, or its `model.toml`.

    Returns
    -------
    LandMarket, AssignmentMarket or RentalMarket
        As the folder's `kind` says. A type checker cannot know which, so it allows any use of the result.
        For checked types, call `LandMarket.load` or one of its siblings.

    Examples
    --------
    >>> load("models/prototype").kind
    'land'
    """
    try:
        folder = Folder(path)
    except InputError as error:
        if os.path.lexists(path) or (example := Path(path).name) not in bundled_models():
            raise
        raise InputError(f"{error} For the bundled one, run `rbsm example {example} --out {path}`.") from None
    if folder.kind not in KINDS:
        remedy = suggestion(folder.kind, KINDS)
        raise InputError(f"model.toml, kind: kind cannot be '{folder.kind}'. {remedy}")
    module, name = KINDS[folder.kind]
    return opened(getattr(import_module(module), name), folder)


def bundled_models() -> dict[str, Path]:
    """The folders that come with the package, by name: models, and tables to make one from."""
    package = Path(__file__).resolve().parent
    home = package / "models" if (package / "models").is_dir() else package.parent / "models"
    return {folder.name: folder for folder in sorted(home.glob("*")) if _front_page(folder)}


def _front_page(folder: Path) -> Path | None:
    return next((folder / name for name in ("model.toml", "README.md") if (folder / name).is_file()), None)


def bundled_model(name: str) -> Path:
    if name not in (models := bundled_models()):
        raise InputError(f"There is no example '{name}'. {suggestion(name, models)}")
    return models[name]


def description(model: Path) -> str:
    """The first comment line of a folder's `model.toml`, or else the title of its `README.md`."""
    page = _front_page(model)
    lines = page.read_text(encoding="utf-8").splitlines() if page else []
    return next((line.lstrip("# ").rstrip() for line in lines if line.startswith("#")), "")


def model_files(model: Path) -> dict[str, bytes]:
    """A model's files by relative path, without hidden ones."""
    paths = {path.relative_to(model).as_posix(): path for path in sorted(model.rglob("*")) if path.is_file()}
    return {name: path.read_bytes() for name, path in paths.items() if "/." not in f"/{name}"}
