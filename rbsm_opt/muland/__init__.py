"""Import of a mu-Land folder as a land model."""

from rbsm_opt.muland.conversion import import_muland
from rbsm_opt.muland.result import Import

__all__ = ["Import", "import_muland"]
