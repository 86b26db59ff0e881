"""The figures and claims of the three papers, recomputed."""

from rbsm_opt.studies.replicate.claims import VERDICTS
from rbsm_opt.studies.replicate.result import Replication
from rbsm_opt.studies.replicate.running import PAPERS, replicate

__all__ = ["PAPERS", "VERDICTS", "Replication", "replicate"]
