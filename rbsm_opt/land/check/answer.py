"""What a solver hands to the check."""

from dataclasses import dataclass

from rbsm_opt.land.inputs.data import Array, ReadOnly


@dataclass(frozen=True, eq=False)
class Answer(ReadOnly):
    """Quantities and prices in the user's units: an equilibrium, once the check has passed them."""

    located: Array  # [zone, type, agent]
    new_units: Array  # [zone, type, supplier]
    vacant: Array  # [zone, type]
    rents: Array  # [zone, type]; nan where nobody bids or nothing can stand
    levels: Array  # [agent]: b1 + b3; nan for an empty cluster
    attributes: Array  # [zone, attribute]; without meaning in an empty zone
    shadow_prices: Array  # [limit]: the regulations, then the quotas
