"""The figures and claims of the three papers, recomputed."""

from rbsm_opt.studies.replicate.claims import VERDICTS
from rbsm_opt.studies.replicate.replication import PAPERS, Replication, replicate

__all__ = ["PAPERS", "VERDICTS", "Replication", "replicate"]
