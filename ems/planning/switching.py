"""From a relaxed agreement to switches that are truly on or off.

If all devices chose at once, at one price, they would all jump into the same cheap slots. So they take
turns. After each turn those still relaxed, and the continuous devices, take up what the choices changed,
and the next group sees the prices that result. The outcome is executable, but not proven best.
"""

from dataclasses import replace

import numpy as np

from ems.errors import NotConvergedError
from ems.exchange import Role, Switching
from ems.planning.admm import Admm
from ems.planning.negotiation import Verdict
from ems.planning.problem import Draft

_ROUGH_PRIMAL, _ROUGH_DUAL = 0.03, 2e-3
"""Setting the switches costs more than an error of this size in the prices does."""
_SOURCE_TURNS, _SOURCE_ROUNDS = 3, 3
_LOAD_TURNS = 8
_PULL = 1.0
"""The share of the price level by which a move of one rating raises a choosing device's price."""
_MOST_PASSES = 4
_TRIAL_ROUNDS = 12
_STRAIN = 3.0
"""A price this many times the relaxed one shows that the switches leave too little room."""


def settle_with_switches(method: Admm) -> Draft:
    """Negotiate until every device can run its answer."""
    table = method.table
    table.switch(range(len(table.problem.names)), Switching.RELAX)
    while not (verdict := method.round()).final and not table.exhausted:
        if table.relaxed and verdict.primal < _ROUGH_PRIMAL and verdict.dual < _ROUGH_DUAL:
            break
    if not table.relaxed or verdict.hopeless:  # If even the relaxation breaks a limit, every plan does.
        return table.draft(verdict.final)

    usual = _STRAIN * table.price_level(method.price)
    switched: set[int] = set()
    again = True
    for remaining in reversed(range(_MOST_PASSES)):
        switched |= set(table.relaxed)
        _take_turns(method, sorted(switched if again else table.relaxed))
        began = table.rounds
        while not (verdict := _round(method)).final and not table.exhausted:
            strained = (table.price_level(method.price) > usual).any()
            if strained and remaining > _MOST_PASSES - 3 and table.rounds > began + _TRIAL_ROUNDS:
                break
        again = remaining > 0 and (verdict.hopeless or not verdict.final)
        if table.exhausted or not (again or table.relaxed):
            break
    if not table.has_safe_draft:
        raise NotConvergedError(
            f"admm did not converge in {table.rounds} rounds: it found no way to set the devices' switches "
            "within the limits. A plan may exist."
        )
    return replace(table.draft(verdict.final and not verdict.hopeless and not table.relaxed), proven=False)


def _take_turns(method: Admm, devices: list[int]) -> None:
    """Loads choose, then sources fit themselves to that, then loads fit themselves to the sources."""
    table = method.table
    loads = [index for index in devices if table.problem.roles[index] is Role.LOAD]
    sources = sorted(set(devices) - set(loads), key=lambda index: -table.problem.rating_kw[index])
    # Taking every eighth spreads each group over the site.
    turns = [(np.array(loads[first::_LOAD_TURNS]), 1) for first in range(_LOAD_TURNS)]
    if sources:
        turns += [(group, _SOURCE_ROUNDS) for group in np.array_split(sources, _SOURCE_TURNS)] + turns
    table.dual_tolerance = 0
    for group, rounds in turns:
        if group.size:
            table.switch(group, Switching.CHOOSE)
            for _ in range(rounds):
                method.pull(group, _PULL)
                _round(method)
            table.switch(group, Switching.HOLD)
            _round(method)
    table.dual_tolerance = _ROUGH_DUAL
    method.forget()


def _round(method: Admm) -> Verdict:
    """One more round, unless they have run out."""
    if method.table.exhausted:
        return Verdict(np.inf, np.inf, dual_met=False, safe=False, hopeless=False)
    return method.round()
