"""From a relaxed agreement to switches that are truly on or off.

If all devices chose at once, at one price, they would all jump into the same cheap slots. So they take
turns. After each turn those still relaxed, and the continuous devices, take up what the choices changed,
and the next group sees the prices that result. The outcome is executable, but not proven best.
"""

from dataclasses import replace

import numpy as np

from ems.arrays import Indices
from ems.errors import NotConvergedError
from ems.exchange import Role, Switching
from ems.planning.admm import Admm
from ems.planning.negotiation import Verdict
from ems.planning.problem import Draft

_ROUGH_PRIMAL, _ROUGH_DUAL = 0.03, 2e-3
"""Setting the switches costs more than an error of this size in the prices does."""
_SOURCE_TURNS, _LOAD_TURNS = 3, 8
_SOURCE_TRIES, _MOST_TRIES = 3, 8
_PULL = 1.0
"""The share of the price level by which a move of one rating raises a choosing device's price."""
_NEAR = 0.05
_MOST_PASSES = 5
_TRIAL_ROUNDS = 12
_STRAIN, _NO_ROOM = 3.0, 30.0
"""Prices this many times the relaxed ones show that the switches leave little room, or none."""


def settle_with_switches(method: Admm) -> Draft:
    """Negotiate until every device can run its answer."""
    table = method.table
    table.switch(range(len(table.problem.names)), Switching.RELAX)
    while not (verdict := method.round()).final and not table.exhausted:
        if table.relaxed and verdict.primal < _ROUGH_PRIMAL and verdict.dual < _ROUGH_DUAL:
            break
    if not table.relaxed or verdict.hopeless:  # If even the relaxation breaks a limit, every plan does.
        return table.draft(verdict.final)

    relaxed, usual = method.position, table.price_level(method.price)
    switched = turn = sorted(table.relaxed, key=lambda index: -table.problem.rating_kw[index])
    patient = False
    for remaining in reversed(range(_MOST_PASSES)):
        _take_turns(method, turn, patient)
        began = table.rounds
        while not (verdict := _round(method)).final and not table.exhausted:
            strain = (table.price_level(method.price) / usual).max()
            waited = table.rounds > began + _TRIAL_ROUNDS
            if remaining and waited and strain > (_STRAIN if remaining > _MOST_PASSES - 3 else _NO_ROOM):
                break
        agreed = verdict.final and not verdict.hopeless
        if table.exhausted or not remaining or (agreed and not table.relaxed):
            break
        switched = [*switched, *(index for index in table.relaxed if index not in switched)]
        turn = table.relaxed if agreed else switched
        no_room = not agreed and (table.price_level(method.price) / usual).max() > _NO_ROOM
        if patient := bool(no_room and remaining % 2):
            # Choosing again at these prices has not helped. Start over, with more care and in another order.
            method.begin(relaxed)
            table.switch(switched, Switching.RELAX)
            switched = switched[::-1]
    if not table.has_safe_draft:
        raise NotConvergedError(
            f"admm did not converge in {table.rounds} rounds: it found no way to set the devices' switches "
            "within the limits. A plan may exist."
        )
    return replace(table.draft(agreed and not table.relaxed), proven=False)


def _take_turns(method: Admm, devices: list[int], patient: bool) -> None:
    """Loads choose, then sources fit themselves to that, then loads fit themselves to the sources."""
    table = method.table
    loads = [index for index in devices if table.problem.roles[index] is Role.LOAD]
    sources = [index for index in devices if index not in loads]
    # Taking every eighth spreads each group over the site.
    turns = [(np.array(loads[first::_LOAD_TURNS]), 1) for first in range(_LOAD_TURNS)]
    if sources:
        turns += [(group, _SOURCE_TRIES) for group in np.array_split(sources, _SOURCE_TURNS)] + turns
    table.dual_tolerance = 0
    for group, tries in turns:
        if group.size:
            is_load = group[0] in loads
            # A source that flips between too much and nothing is pulled ever harder, until it settles.
            growth = 2 if patient and not is_load else 1
            _choose(method, group, [growth**number for number in range(_MOST_TRIES if patient else tries)])
            method.expect(group, rigid=is_load)
            _round(method)
    table.dual_tolerance = _ROUGH_DUAL
    method.forget()


def _choose(method: Admm, group: Indices, pulls: list[float]) -> None:
    """While the rest cannot take up a group's choice, it chooses again, at the prices that this caused."""
    table = method.table
    table.switch(group, Switching.CHOOSE)
    method.expect(group, rigid=False)
    for pull in pulls:
        method.pull(group, _PULL * pull)
        _round(method)
        if method.off_target(group) < _NEAR:
            break
    table.switch(group, Switching.HOLD)


def _round(method: Admm) -> Verdict:
    """One more round, unless they have run out."""
    if method.table.exhausted:
        return Verdict(np.inf, np.inf, dual_met=False, safe=False, hopeless=False)
    return method.round()
