"""Thermostats against a central mixed-integer solver against the negotiation: Liu et al. (2019), table 3.

python -m benchmarks.community [SITE] [SECONDS] [connected|islanded]
"""

import sys
import time
import warnings
from collections.abc import Mapping
from pathlib import Path

import cvxpy as cp
import numpy as np

import ems
from ems.api import load_devices
from ems.arrays import Floats
from ems.devices.controller import InProcessControllers
from ems.devices.device import Device
from ems.devices.house import House
from ems.exchange import Schedule
from ems.grid.branchflow import BranchFlow
from ems.planning.central import solve_pooled
from ems.planning.pooled import Pooled
from ems.planning.problem import Problem
from ems.planning.verification import breaches
from simulators.builtin import SITES

Held = dict[str, Floats]


def compare(name: str, islanded: bool, mip_seconds: float) -> dict[str, float]:
    """Total costs. One that is NaN was not found."""
    site, start = ems.load_site(SITES[name].path), SITES[name].start
    devices = load_devices(site)
    problem = Problem.of(site, site.horizon_from(start), InProcessControllers(devices).nameplates, islanded)
    began = time.perf_counter()
    plan = ems.plan(site, start=start, islanded=islanded)
    figures = {
        "distributed": plan.total_cost or np.nan,
        "rounds": plan.rounds,
        "seconds": time.perf_counter() - began,
    }

    relaxation = Pooled(problem, devices)
    relaxed = solve_pooled(problem, relaxation)
    figures["relaxation"] = float(relaxation.cost.value) + problem.terms.cost(problem.flow(relaxed.power))
    print(name, "islanded" if islanded else "connected", figures, flush=True)
    for label, held, seconds in (
        ("thermostats", _thermostats(problem, devices), mip_seconds / 10),
        ("central", {}, mip_seconds),
    ):
        switches, bound = _mixed_integer(problem, devices, held, seconds)
        figures[label] = _cost(problem, devices, switches) if switches else np.nan
        print(label, figures[label], "solver's bound", bound, flush=True)
    figures["bound"] = max(figures["relaxation"], bound)
    return figures


def study(out: Path, mip_seconds: float, name: str = "community-20") -> None:
    rows = [
        "| Mode | Thermostats | Central | Distributed | Bound | Above central | Above bound | Saving |",
        "|---" * 8 + "|",
    ]
    for mode in ("connected", "islanded"):
        cost = compare(name, mode == "islanded", mip_seconds)
        own = cost["distributed"]
        money = [f"{cost[key]:.2f}" for key in ("thermostats", "central", "distributed", "bound")]
        shares = [own / cost["central"] - 1, own / cost["bound"] - 1, 1 - own / cost["thermostats"]]
        rows.append("| " + " | ".join([mode, *money, *(f"{share:.1%}" for share in shares)]) + " |")
    out.mkdir(parents=True, exist_ok=True)
    (out / "community.md").write_text("\n".join(rows) + "\n")
    print(*rows, sep="\n")


def _thermostats(problem: Problem, devices: Mapping[str, Device]) -> Held:
    horizon = problem.terms.horizon
    duties = {name: each.unsteered_duty(horizon) for name, each in devices.items() if isinstance(each, House)}
    return {name: np.array([duty > 0, duty < 0], dtype=float) for name, duty in duties.items()}


def _mixed_integer(
    problem: Problem, devices: Mapping[str, Device], held: Held, seconds: float
) -> tuple[Held | None, float]:
    """The best switches that SCIP finds on the cone relaxation in so much processor time, and its bound."""
    pooled = Pooled(problem, devices, held)
    network = BranchFlow(
        problem.terms,
        problem.attachment @ pooled.p,
        problem.attachment @ pooled.q,
        float(problem.rating_kw.sum()),
    )
    limits, closed = pooled.constraints + network.constraints, {}
    for name, switches in pooled.switches.items():
        if name not in held:
            closed[name] = cp.Variable(switches.levels.shape, boolean=True)
            limits += [*switches.holding(closed[name]), cp.sum(closed[name], axis=0) <= 1]
    total = cp.Variable()  # So that the solver's bound includes the costs' constant terms.
    whole = cp.Problem(cp.Minimize(total), [*limits, total >= pooled.cost + network.cost])
    data, chain, inverse = whole.get_problem_data(cp.SCIP)
    options = {"scip_params": {"limits/time": seconds, "limits/gap": 1e-3, "timing/clocktype": 1}}
    with warnings.catch_warnings(action="ignore"):
        result = chain.solve_via_data(whole, data, solver_opts=options)
        solver = result["model"]
        if not solver.getNSols():
            return None, solver.getDualbound()
        whole.unpack_results(result, chain, inverse)
    return held | {name: each.value.round() for name, each in closed.items()}, solver.getDualbound()


def _cost(problem: Problem, devices: Mapping[str, Device], held: Held) -> float:
    """The true cost of the best dispatch with these switches, by AC power flow."""
    power = solve_pooled(problem, Pooled(problem, devices, held)).power
    flow, horizon = problem.flow(power), problem.terms.horizon
    if breaches(problem.terms, flow):
        return np.nan
    schedules = zip(problem.names, power, strict=True)
    return problem.terms.cost(flow) + sum(
        devices[name].account(horizon, Schedule(*x)).cost for name, x in schedules
    )


if __name__ == "__main__":
    chosen, limit_s, *modes = [*sys.argv[1:], *["community-20", "600"][len(sys.argv) - 1 :]]
    if modes:
        print(compare(chosen, modes[0] == "islanded", float(limit_s)))
    else:
        study(Path("out"), float(limit_s), chosen)
