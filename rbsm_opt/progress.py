"""Progress on standard error, shown only on a terminal and only once the work has proved slow."""

from tqdm import tqdm


class _Bar(tqdm):
    __del__ = staticmethod(int)  # runs no Python, in which a Ctrl-C would be lost; `with` closes the bar


def progress_bar(task: str, total: int | None = None, unit: str = "iterations") -> tqdm:
    """A context manager with `update()`, which leaves no trace when it closes."""
    return _Bar(desc=task, total=total, unit=f" {unit}", delay=1.0, leave=False, disable=None)
