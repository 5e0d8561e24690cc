"""The equations that meters give inside a node: at buses that closed switches join.

No voltage gives the flow through a coupler, or one bus's part of an injection. But currents add up
to zero at each bus, so some sums of the readings equal sums of flows out into the network.
"""

from dataclasses import dataclass

import msgspec
import numpy as np

from agents.arrays import Floats, Ints

# The coefficients of a balance are whole numbers, so anything less is rounding error.
ROUNDING = 1e-9
# In place of a coupler or a device.
NONE = -1


class Busbar(msgspec.Struct, frozen=True):
    """Buses are numbered from 0."""

    # For each bus: whether nothing is connected, and how many loads and generators it has.
    passive: list[bool]
    devices: list[int]
    couplers: list[tuple[int, int]]


class Member(msgspec.Struct, frozen=True):
    """A meter of a bus's injection, of one device's part in that, or of the flow into a coupler."""

    bus: int
    sigma: float
    coupler: int = NONE
    device: int = NONE

    @property
    def is_inside(self) -> bool:
        return self.coupler != NONE or self.device != NONE


@dataclass(frozen=True, eq=False)
class Sum:
    """`weights` times the readings of `members` equals `shares` of what leaves each bus."""

    members: Ints
    weights: Floats
    shares: Floats
    # Whether it was made from injection meters alone, and so is the node's whole injection.
    is_injection: bool


def sums_of(busbar: Busbar, members: list[Member], additive: bool) -> list[Sum]:
    """Sums with independent errors, of meters of one type. No two end in the same member.

    Magnitudes and angles are not `additive`, so each of those stands alone.
    """
    inside = [place for place, member in enumerate(members) if member.is_inside]
    if additive and inside:
        return _balances(busbar, members, list(range(len(members))))
    injections = [place for place, member in enumerate(members) if not member.is_inside]
    alone = [balance for place in inside for balance in _balances(busbar, members, [place])]
    return _injections(busbar, members, injections, additive) + alone


def _injections(
    busbar: Busbar, members: list[Member], chosen: list[int], additive: bool
) -> list[Sum]:
    buses, whole = [members[place].bus for place in chosen], np.ones(len(busbar.passive))
    active = {bus for bus, passive in enumerate(busbar.passive) if not passive}
    if len(active.union(buses)) <= 1:
        return [Sum(np.array([place]), np.ones(1), whole, True) for place in chosen]
    if not (additive and active.issubset(buses)):
        return []
    # Two meters on one bus measure the same thing, so they are averaged first.
    weights = np.array([members[place].sigma for place in chosen]) ** -2.0
    return [Sum(np.array(chosen), weights / np.bincount(buses, weights)[buses], whole, True)]


def _balances(busbar: Busbar, members: list[Member], chosen: list[int]) -> list[Sum]:
    members = [members[place] for place in chosen]
    unknowns, outflows = _what_is_read(busbar, members)
    certain = len(unknowns) - len(members)
    variances = np.array([0.0] * certain + [member.sigma**2 for member in members])
    balances = []
    for weights in _independent(_cancelling_sums(unknowns), variances):
        used, shares = np.abs(weights[certain:]) > ROUNDING, weights @ outflows
        shares[np.abs(shares) <= ROUNDING] = 0
        balances.append(Sum(np.array(chosen)[used], weights[certain:][used], shares, False))
    return balances if any(balance.shares.any() for balance in balances) else []


def _what_is_read(busbar: Busbar, members: list[Member]) -> tuple[Floats, Floats]:
    """A row for each sum that is surely zero, and then for each member.

    The first matrix is over the flows that no voltage gives: of each coupler, then of each metered
    device. The second is over what leaves each bus for the network.
    """
    devices = sorted({(member.bus, member.device) for member in members if member.device != NONE})
    count, first_device = len(busbar.passive), len(busbar.couplers)
    width = first_device + len(devices)
    injections = np.hstack([np.zeros((count, width)), np.eye(count)])
    for column, (one, other) in enumerate(busbar.couplers):
        injections[one, column] += 1
        injections[other, column] -= 1
    rows = np.zeros((len(members), width + count))
    # A bus with nothing connected injects nothing, unless its own meter says otherwise.
    certain = np.array(busbar.passive)
    for row, member in zip(rows, members, strict=True):
        if member.coupler != NONE:
            row[member.coupler] = injections[member.bus, member.coupler]
            continue
        certain[member.bus] = False
        if member.device != NONE:
            row[first_device + devices.index((member.bus, member.device))] = 1
        else:
            row[:] = injections[member.bus]
    for column, (bus, _) in enumerate(devices, first_device):
        injections[bus, column] = -1
        certain[bus] = sum(other == bus for other, _ in devices) == busbar.devices[bus]
    whole = np.vstack([injections[certain], rows])
    return whole[:, :width], whole[:, width:]


def _cancelling_sums(matrix: Floats) -> list[Floats]:
    """For each row that those above it add up to, the weights that take them away from it."""
    basis: list[int] = []
    sums = []
    for index, row in enumerate(matrix):
        shares = np.linalg.lstsq(matrix[basis].T, row)[0].round(12)
        if np.abs(shares @ matrix[basis] - row).max(initial=0) > ROUNDING:
            basis.append(index)
            continue
        weights = np.zeros(len(matrix))
        weights[basis], weights[index] = -shares, 1
        sums.append(weights)
    return sums


def _independent(sums: list[Floats], variances: Floats) -> list[Floats]:
    """Take from each sum the error that it shares with those before, so that none counts twice."""
    kept: list[Floats] = []
    for weights in sums:
        for earlier in kept:
            weights = weights - earlier * (weights * earlier @ variances) / (earlier**2 @ variances)
        if weights**2 @ variances > 0:
            kept.append(weights)
    return kept
