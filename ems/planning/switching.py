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

_ROUGH_PRIMAL, _ROUGH_DUAL = 0.03, 3e-3
"""The relaxation only guides the choices, so it need not be solved well."""
_SOURCE_TURNS, _SOURCE_ROUNDS = 3, 3
_LOAD_TURNS = 8
_PULL = 1.0
"""The share of the price level by which a move of one rating raises a choosing device's price."""
_MOST_PASSES = 6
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

    usual = table.price_level(method.price)
    switched: set[int] = set()
    strained = False
    for number in range(_MOST_PASSES):
        fresh = set(table.relaxed)
        switched |= fresh
        _take_turns(method, sorted(switched if strained else fresh))
        verdict = _run(method, _TRIAL_ROUNDS)
        strained = (
            bool((table.price_level(method.price) > _STRAIN * usual).any()) and number < _MOST_PASSES - 2
        )
        if not (strained or table.relaxed or verdict.final):
            verdict = _run(method, None)
            strained = verdict.hopeless
        if not (strained or table.relaxed) or table.exhausted:
            break
    if not table.has_safe_draft:
        raise NotConvergedError(
            f"admm did not converge in {table.rounds} rounds: it found no way to set the devices' switches "
            "within the limits. A plan may exist."
        )
    return replace(table.draft(verdict.final and not verdict.hopeless and not table.relaxed), proven=False)


def _take_turns(method: Admm, devices: list[int]) -> None:
    """Sources go first, since their steps are the largest. Each group is spread over the site."""
    table = method.table
    loads = [index for index in devices if table.problem.roles[index] is Role.LOAD]
    sources = sorted(set(devices) - set(loads), key=lambda index: -table.problem.rating_kw[index])
    turns = [(group, _SOURCE_ROUNDS) for group in np.array_split(sources, _SOURCE_TURNS)]
    turns += [(np.array(loads[first::_LOAD_TURNS]), 1) for first in range(_LOAD_TURNS)]
    for group, rounds in turns:
        if group.size:
            table.switch(group, Switching.CHOOSE)
            for _ in range(rounds):
                method.pull(group, _PULL)
                _run(method, 1)
            table.switch(group, Switching.HOLD)
            _run(method, 1)
    method.forget()


def _run(method: Admm, rounds: int | None) -> Verdict:
    table, verdict = method.table, Verdict(np.inf, np.inf, safe=False, hopeless=False)
    last = np.inf if rounds is None else table.rounds + rounds
    while not verdict.final and not table.exhausted and table.rounds < last:
        verdict = method.round()
    return verdict
