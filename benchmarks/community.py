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
from benchmarks.baselines import true_cost
from ems.api import load_devices
from ems.arrays import Floats
from ems.devices.controller import InProcessControllers
from ems.devices.device import Device
from ems.devices.house import House
from ems.grid.branchflow import BranchFlow
from ems.planning.central import solve_pooled
from ems.planning.pooled import Pooled
from ems.planning.problem import Problem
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
        print(
            label,
            figures[label],
            "solver's bound",
            bound,
            f"after {time.process_time():.0f} s of CPU",
            flush=True,
        )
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
    """The best switches that HiGHS finds in so many seconds, and its lower bound.

    It takes no cones, so each becomes planes that touch it, at the relaxed optimum and all round it.
    """
    pooled, base_kva = Pooled(problem, devices, held), float(problem.rating_kw.sum())
    network = BranchFlow(
        problem.terms, problem.attachment @ pooled.p, problem.attachment @ pooled.q, base_kva
    )
    total = cp.Variable()  # So that the solver's bound includes the costs' constant terms.
    exact = [*pooled.constraints, *network.constraints, total >= pooled.cost + network.cost]
    cp.Problem(cp.Minimize(total), exact).solve(cp.CLARABEL)
    limits, closed = [plane for each in exact for plane in _planes(each)], {}
    for name, switches in pooled.switches.items():
        if name not in held:
            closed[name] = cp.Variable(switches.levels.shape, boolean=True)
            limits += [*switches.holding(closed[name]), cp.sum(closed[name], axis=0) <= 1]
    whole = cp.Problem(cp.Minimize(total), limits)
    with warnings.catch_warnings(action="ignore"):
        whole.solve(cp.HIGHS, time_limit=seconds, mip_rel_gap=1e-3, warm_start=False)
    info = whole.solver_stats.extra_stats
    if not np.isfinite(info.objective_function_value):
        return None, info.mip_dual_bound
    return held | {name: each.value.round() for name, each in closed.items()}, info.mip_dual_bound


def _planes(limit: cp.Constraint) -> list[cp.Constraint]:
    if not isinstance(limit, cp.SOC):
        return [limit]
    radius, point = limit.args
    if point.shape[0] == 2:
        normals = [np.array([[np.cos(angle)], [np.sin(angle)]]) for angle in np.arange(12) * np.pi / 6]
    else:  # A branch's cone, at the relaxed flow times these factors.
        active, reactive, gap = point.value
        current, voltage = (radius.value + gap) / 2, (radius.value - gap) / 2
        normals = [np.array([k * active, k * reactive, k**2 * current - voltage]) for k in (0, 0.6, 1, 1.4)]
    return [
        cp.sum(cp.multiply(each / np.linalg.norm(each, axis=0), point), axis=0) <= radius for each in normals
    ]


def _cost(problem: Problem, devices: Mapping[str, Device], held: Held) -> float:
    """The true cost of the best dispatch with these switches."""
    return true_cost(problem, devices, solve_pooled(problem, Pooled(problem, devices, held)).power)


if __name__ == "__main__":
    chosen, limit_s, *modes = [*sys.argv[1:], *["community-20", "600"][len(sys.argv) - 1 :]]
    if modes:
        print(compare(chosen, modes[0] == "islanded", float(limit_s)))
    else:
        study(Path("out"), float(limit_s), chosen)
