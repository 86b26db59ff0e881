"""Import of a mu-Land folder as a land model."""

from rbsm_opt.studies.muland.conversion import import_muland
from rbsm_opt.studies.muland.result import Import

__all__ = ["Import", "import_muland"]
