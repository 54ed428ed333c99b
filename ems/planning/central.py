"""Every device's model and the network in one problem. It needs all the private files."""

import warnings
from collections.abc import Mapping

import cvxpy as cp
import numpy as np

from ems.devices.device import Device
from ems.errors import NotConvergedError
from ems.grid.branchflow import BranchFlow
from ems.grid.powerflow import Flow
from ems.planning.problem import Draft, Problem
from ems.planning.verification import breaches

_MOST_EXPANSIONS = 30


def solve_centrally(problem: Problem, devices: Mapping[str, Device]) -> Draft:
    """Solve the cone relaxation. If it invented losses, expand around the true flow until they agree."""
    terms, horizon = problem.terms, problem.terms.horizon
    base_kva = float(problem.rating_kw.sum())
    money = terms.price_scale * base_kva * horizon.slot_hours
    per_unit = [cp.Variable((len(problem.names), horizon.steps)) for _ in range(2)]
    p, q = (cp.multiply(problem.rating_kw[:, None], x) for x in per_unit)
    models = [
        devices[name].model(horizon, rating * per_unit[0][index], rating * per_unit[1][index])
        for index, (name, rating) in enumerate(zip(problem.names, problem.rating_kw, strict=True))
    ]
    own_cost = problem.cost_weight @ cp.hstack([model.cost for model in models])
    own_limits = [limit for model in models for limit in model.constraints]
    shortfalls = {name: text for name in problem.names if (text := devices[name].shortfall(horizon))}

    def solve(around: Flow | None, elastic: bool) -> BranchFlow | None:
        bus_p, bus_q = problem.attachment @ p, problem.attachment @ q
        network = BranchFlow(terms, bus_p, bus_q, base_kva, around=around, elastic=elastic)
        cost = network.cost if elastic else network.cost + own_cost
        whole = cp.Problem(cp.Minimize(cost / money), own_limits + network.constraints)
        with warnings.catch_warnings(action="ignore"):  # The power flow judges an inaccurate answer.
            try:
                whole.solve(cp.CLARABEL)
            except cp.SolverError:
                return None
        return network if whole.status in cp.settings.SOLUTION_PRESENT else None

    flow = None
    for _ in range(_MOST_EXPANSIONS):
        network = solve(flow, elastic=False)
        possible = network is not None
        if not (network := network or solve(flow, elastic=True)):
            raise NotConvergedError("central did not converge: the solver failed. A plan may exist.")
        power = np.stack([p.value, q.value], axis=1)
        price = money * network.price_per_kwh()
        flow = problem.flow(power)
        invented_kw = np.abs(network.losses_kw.value[0] - flow.losses_kw).max()
        exact = invented_kw < 1e-6 * base_kva and not (possible and breaches(terms, flow, share=0.1))
        if exact or not flow.solved.all():
            return Draft(power, price, exact or not possible, shortfalls=shortfalls)
    return Draft(power, price, converged=False, shortfalls=shortfalls)
