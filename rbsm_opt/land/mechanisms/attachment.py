"""People have reasons of their own to live in a zone, a county or a tenure, and the keenest come first.

    B[h, v, i] -= sum_k strength[h, k] ln(N[h, nest] / n[h])

A nest is the zone, type or group k that the option is in, and n[h] is the whole cluster. Stayers count in
both. So more homes in one place must be let to less eager bidders, and its rents fall against the rest.

It is the spread of tastes in a nested logit, and no externality: it belongs in the concave program.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field
from scipy import sparse

from rbsm_opt.errors import looked_up
from rbsm_opt.land.arithmetic import TINY, product
from rbsm_opt.land.city import City
from rbsm_opt.land.data import Array, LandData, Mask, Positions
from rbsm_opt.land.mechanisms.base import BuiltIn, require_free_entry
from rbsm_opt.land.reader import MONEY, Reader
from rbsm_opt.tables.schema import Grouping
from rbsm_opt.tables.sections import Label, Many, Section, setting

AXES = ("zone", "type")
HOPELESS = -750.0  # a scaled bid whose exponential is 0


class AttachmentSettings(Section):
    by: Label = setting("`zone`, `type`, or a column of labels in their tables, such as `county`")
    strength: Annotated[float, Field(ge=0)] | str = setting(
        "1% more of a cluster there lowers its bids by a hundredth of this. A number or a column of `agents`",
        unit=MONEY,
    )


@dataclass(frozen=True, eq=False)
class Attachment(BuiltIn):
    groups: tuple[Grouping, ...]  # members without a label are one more nest
    strengths: Array  # [group, agent]

    class Settings(Section):
        attachment: Many[AttachmentSettings] = setting(
            "How far rents must fall to draw more people to a place or a kind of home. Needs free entry", []
        )

    is_structural = needs_free_entry = True
    unsupported = ("fixed-point",)

    @classmethod
    def read(cls, reader: Reader, data: LandData) -> LandData:
        groups, strengths = list[Grouping](), []
        for rule in reader.settings.attachment:
            require_free_entry(data, rule)
            with looked_up(rule, "by"):
                group = reader.inputs.grouping(rule.by, ("zones", "types"), keep=True)
            if any(group.labels.name == other.labels.name for other in groups):
                raise rule.error("by", f"there are two attachments by '{rule.by}'. Keep one.")
            groups.append(group)
            strengths.append(reader.amounts(rule, "strength", minimum=0))
        return data.including(cls(tuple(groups), np.array(strengths))) if np.any(strengths) else data

    def bid(self, city: City) -> Array:
        residents, bid = city.residents, np.zeros(city.located.shape)
        for group, strengths in zip(self.groups, self.strengths, strict=True):
            other = 1 - AXES.index(group.key)
            nests = np.zeros((len(group.labels) + 1, len(strengths)))
            np.add.at(nests, group.codes, residents.sum(axis=other))
            shares = nests / np.maximum(nests.sum(axis=0), TINY)
            bid -= np.expand_dims(strengths * np.log(shares + TINY)[group.codes], other)
        return bid


@dataclass(frozen=True, eq=False)
class Nests:
    """The nests of all attachments, scaled like bids. Their unknowns are ln(N[h, nest] / n[h])."""

    labels: list[tuple[str, str]]  # what each goes by, and its own label
    members: dict[int, sparse.csr_array]  # [nest, zone] under 0 and [nest, type] under 1, if there are any
    strengths: Array  # [nest, agent]; 0 where the cluster cannot be
    whole: Array  # [agent]: the sum of its strengths over the attachments
    stayers: Array  # [nest, agent]
    all_stayers: Array  # [agent]

    @classmethod
    def of(cls, data: LandData, agents: Positions, bids: Array, active: Mask, unit: float) -> Self | None:
        """`bids` are the scaled ones of these `agents`."""
        if (attachment := Attachment.of(data)) is None:
            return None
        labels, strengths, places = list[tuple[str, str]](), [], defaultdict(list)
        scaled = data.mu * attachment.strengths[:, agents]
        whole = scaled.sum(axis=0)
        for group, own in zip(attachment.groups, scaled, strict=True):
            codes, nest_of = np.unique(group.codes, return_inverse=True)
            places[AXES.index(group.key)].append(len(labels) + nest_of)
            labels += [(str(group.labels.name), label) for label in np.append(group.labels, "")[codes]]
            strengths += [own] * len(codes)
        nests = sparse.eye_array(len(labels), format="csr")
        members: Any = {axis: sum(nests[:, at] for at in own) for axis, own in places.items()}
        staying = np.zeros(bids.shape) if data.stayers is None else data.stayers[..., agents] / unit
        may_win = active[..., None] & (bids > HOPELESS * (1 + whole))
        is_open, stayers = _in_nests(members, may_win | (staying > 0)) > 0, _in_nests(members, staying)
        return cls(labels, members, is_open * strengths, whole, stayers, staying.sum(axis=(0, 1)))

    @cached_property
    def counted(self) -> Mask:
        """[nest, agent]. The other unknowns stay at 0."""
        return self.strengths > 0

    @cached_property
    def weights(self) -> Array:
        """Of the conditions, so that none hides a larger error in a bid."""
        return self.counted * np.maximum(self.whole, 1.0)

    @cached_property
    def _nests_of(self) -> dict[int, sparse.csc_array]:
        return {axis: matrix.T for axis, matrix in self.members.items()}

    def on_bids(self, log_shares: Array) -> dict[int, Array]:
        """By axis, what is added to bids: [zone or type, agent, ...]."""
        terms = (log_shares.T * -self.strengths.T).T
        return {axis: _times(matrix, terms) for axis, matrix in self._nests_of.items()}

    def totals(self, by_axis: dict[int, Array]) -> Any:
        """[nest, agent, ...], from totals [zone or type, agent, ...]."""
        return sum(_times(matrix, by_axis[axis]) for axis, matrix in self.members.items())

    def log_shares(self, residents: Array, otherwise: Array) -> Array:
        """The unknowns of a city with these residents [zone, type, agent], in the nests where it has any."""
        totals = _in_nests(self.members, residents)
        return np.where(self.counted & (totals > 0), np.log(totals / residents.sum(axis=(0, 1))), otherwise)

    def shortfall(self, log_shares: Array, residents: Array, counts: Array) -> Array:
        """The conditions, given the `residents` of each nest and the `counts` of those who bid."""
        actual = np.log((residents + ~self.counted) / (counts + self.all_stayers))
        return self.weights * (log_shares - actual) + ~self.counted * log_shares

    def relaxed(self, log_shares: Array, shortfall: Array) -> Array:
        """A step towards the solution that does not overshoot."""
        return log_shares - shortfall / np.where(self.counted, self.weights * (1 + self.whole), 1.0)


def _in_nests(members: dict[int, sparse.csr_array], cells: Array) -> Any:
    """Totals [nest, agent] of values [zone, type, agent]."""
    return sum(matrix @ cells.sum(axis=1 - axis) for axis, matrix in members.items())


def _times(matrix: Any, values: Array) -> Array:
    return product(matrix, values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])
