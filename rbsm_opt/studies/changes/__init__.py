"""Changes to a market's tables and settings: the language that scenarios and sweeps share. Internal."""

from rbsm_opt.studies.changes.change import ARITHMETIC, VERBS, Change, Document, read_document
from rbsm_opt.studies.changes.draft import Draft, changed

__all__ = ["ARITHMETIC", "VERBS", "Change", "Document", "Draft", "changed", "read_document"]
