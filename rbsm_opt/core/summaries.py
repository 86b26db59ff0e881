"""The file `summary.json` of a folder of results."""

import json
from pathlib import Path
from typing import Any

from rbsm_opt.errors import InputError


def summary_in(folder: Path, remedy: str) -> dict[str, Any]:
    try:
        summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    except OSError:
        raise InputError(f"{folder}: there is no summary.json. {remedy}") from None
    except ValueError as error:
        raise InputError(f"{folder}: summary.json cannot be read ({error}). {remedy}") from None
    return summary if isinstance(summary, dict) else {}
