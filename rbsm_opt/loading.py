"""From a model folder to a market, and the models that come with the package."""

from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import Any

from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.tables import Folder
from rbsm_opt.tables.market import opened

# Imported on first use, so that one kind never waits for another's solvers.
KINDS = {
    "land": ("rbsm_opt.land", "LandMarket"),
    "assignment": ("rbsm_opt.assignment", "AssignmentMarket"),
    "rental": ("rbsm_opt.rental", "RentalMarket"),
}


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
    folder = Folder(path)
    module, name = KINDS[folder.document.text("kind", choices=KINDS)]
    return opened(getattr(import_module(module), name), folder)


def bundled_models() -> dict[str, Path]:
    """The folders of the models that come with the package, by name."""
    package = Path(__file__).resolve().parent
    home = package / "models" if (package / "models").is_dir() else package.parent / "models"
    return {file.parent.name: file.parent for file in sorted(home.glob("*/model.toml"))}


def bundled_model(name: str) -> Path:
    models = bundled_models()
    if name not in models:
        raise InputError(f"There is no example '{name}'. {suggestion(name, models)}")
    return models[name]


def description(model: Path) -> str:
    """The first comment line of a model's `model.toml`."""
    lines = (model / "model.toml").read_text(encoding="utf-8").splitlines()
    return next((line.lstrip("# ").rstrip() for line in lines if line.startswith("#")), "")


def model_files(model: Path) -> dict[str, bytes]:
    """A model's files by relative path, without hidden ones."""
    paths = {path.relative_to(model).as_posix(): path for path in sorted(model.rglob("*")) if path.is_file()}
    return {name: path.read_bytes() for name, path in paths.items() if "/." not in f"/{name}"}
