"""Every device's model and the network in one problem. It needs all the private files."""

import warnings
from collections.abc import Mapping

import cvxpy as cp
import numpy as np

from ems.arrays import Floats
from ems.devices.device import Device
from ems.errors import NotConvergedError
from ems.exchange import Rules, Schedule
from ems.grid.branchflow import BranchFlow
from ems.grid.powerflow import Flow
from ems.planning.problem import Draft, Problem
from ems.planning.verification import breaches

_MOST_EXPANSIONS = 30
_MOST_MISSES = 5
"""Models in a row without a solution, after which the site has none."""


def solve_centrally(problem: Problem, devices: Mapping[str, Device]) -> Draft:
    """Solve the cone relaxation. If it invented losses, expand around the true flow until they agree."""
    terms, horizon = problem.terms, problem.terms.horizon
    base_kva = float(problem.rating_kw.sum())
    money = terms.price_scale * base_kva * horizon.slot_hours
    per_unit = [cp.Variable((len(problem.names), horizon.steps)) for _ in range(2)]
    p, q = (cp.multiply(problem.rating_kw[:, None], x) for x in per_unit)
    models = [
        devices[name].model(horizon, Rules(), rating * per_unit[0][index], rating * per_unit[1][index])
        for index, (name, rating) in enumerate(zip(problem.names, problem.rating_kw, strict=True))
    ]
    own_cost = problem.cost_weight @ cp.hstack([model.cost for model in models])
    own_limits = [limit for model in models for limit in model.constraints]
    bus_p, bus_q = problem.attachment @ p, problem.attachment @ q

    def solve(around: tuple[Flow, Floats] | None, elastic: bool) -> BranchFlow | None:
        network = BranchFlow(terms, bus_p, bus_q, base_kva, around=around, elastic=elastic)
        cost = network.cost if elastic else network.cost + own_cost
        return network if _minimise(cost / money, own_limits + network.constraints) else None

    def draft(price: Floats, converged: bool, losses_kw: Floats | None = None) -> Draft:
        power = np.stack([p.value, q.value], axis=1)
        notes = {
            name: devices[name].shortfall(horizon, Schedule(*x))
            for name, x in zip(problem.names, power, strict=True)
        }
        return Draft(
            power, price, converged, (), {name: note for name, note in notes.items() if note}, losses_kw
        )

    around, misses = None, 0
    for _ in range(_MOST_EXPANSIONS):
        network = solve(around, elastic=False)
        misses = 0 if network else misses + 1
        if not (network := network or solve(around, elastic=True)):
            # No voltage at all may be able to carry the load. The lightest schedules show whether so.
            if not _minimise(cp.sum_squares(cp.vstack([bus_p, bus_q]) / base_kva), own_limits):
                raise NotConvergedError("central did not converge: the solver failed. A plan may exist.")
            return draft(0 * bus_p.value, not problem.flow(np.stack([p.value, q.value], axis=1)).solved.all())
        price, losses_kw = money * network.price_per_kwh(), network.losses_kw.value[0]
        flow = problem.flow(np.stack([p.value, q.value], axis=1))
        around = flow, price
        invented_kw = np.abs(losses_kw - flow.losses_kw).max()
        exact = invented_kw < 1e-6 * base_kva and (misses > 0 or not breaches(terms, flow, share=0.1))
        if exact or misses == _MOST_MISSES or not flow.solved.all():
            return draft(price, exact or misses > 0, losses_kw)
    return draft(price, False, losses_kw)


def _minimise(cost: cp.Expression, constraints: list[cp.Constraint]) -> bool:
    whole = cp.Problem(cp.Minimize(cost), constraints)
    with warnings.catch_warnings(action="ignore"):  # The power flow judges an inaccurate answer.
        try:
            whole.solve(cp.CLARABEL)
        except cp.SolverError:
            return False
    return whole.status in cp.settings.SOLUTION_PRESENT
