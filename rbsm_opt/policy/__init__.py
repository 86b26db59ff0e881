"""The best subsidies and limits, subject to a land market's equilibrium."""

from rbsm_opt.calibration.draws import draws
from rbsm_opt.policy.over_time.result import Programme
from rbsm_opt.policy.problem import PolicyProblem, optimize
from rbsm_opt.policy.result import PolicyResult
from rbsm_opt.policy.sensitivity import sensitivities
from rbsm_opt.policy.stress import StressTest, stress
from rbsm_opt.policy.tradeoff import TradeOff, trade_off

__all__ = [
    "PolicyProblem",
    "PolicyResult",
    "Programme",
    "StressTest",
    "TradeOff",
    "draws",
    "optimize",
    "sensitivities",
    "stress",
    "trade_off",
]
