"""Formulations and solvers over many cities, compared as a paper would."""

from rbsm_opt.studies.suite.result import SuiteComparison
from rbsm_opt.studies.suite.running import compare_suite

__all__ = ["SuiteComparison", "compare_suite"]
