"""Answers from any device's CVXPY model, without CVXPY in the loop.

An offer changes only the linear and diagonal terms of the schedule's own variables. So the model is
compiled once, and each round hands Clarabel the same matrices with those terms added.
"""

import threading
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
from scipy import sparse

from ems.arrays import Floats
from ems.devices.device import Device
from ems.devices.switched import Response
from ems.errors import NotConvergedError
from ems.exchange import Offer, Rules
from ems.site.horizon import Horizon

# CVXPY keeps global state while it builds a problem, and a gateway's devices answer in threads.
_COMPILING = threading.Lock()
_SOLVED = (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved)


def _settings(*, refined: bool) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.iterative_refinement_enable = False, refined
    # Every model has a best schedule, and extreme prices must not suggest otherwise.
    settings.tol_infeas_abs = settings.tol_infeas_rel = 0.0
    return settings


_ATTEMPTS = _settings(refined=False), _settings(refined=True)
"""Refining each linear solve takes a third of the time, and is seldom needed to meet the same tolerance."""


class CompiledModel:
    def __init__(self, device: Device, horizon: Horizon, rules: Rules) -> None:
        self._rating = device.rating_kw or 1.0
        with _COMPILING:
            per_unit = cp.Variable(2 * horizon.steps)
            power = self._rating * per_unit
            model = device.model(horizon, rules, power[: horizon.steps], power[horizon.steps :])
            problem = cp.Problem(cp.Minimize(model.cost / horizon.slot_hours), model.constraints)
            data, _, _ = problem.get_problem_data(cp.CLARABEL)

        def columns(variable: cp.Variable) -> slice:
            first = data[cp.settings.PARAM_PROB].var_id_to_col[variable.id]
            return slice(first, first + variable.size)

        self.switches = model.switches
        self._columns = columns(per_unit)
        self._levels = columns(model.switches.levels) if model.switches else slice(0)
        self._linear = data["c"]
        size = len(self._linear)
        # With every diagonal entry present, the last entry of each column of the triangle is that one.
        own = sparse.csc_array(data.get("P", (size, size)))
        self._quadratic = sparse.triu(own + sparse.eye_array(size), format="csc")
        self._quadratic.sort_indices()
        diagonal = self._quadratic.indptr[1:] - 1
        self._quadratic.data[diagonal] = own.diagonal()
        self._diagonal = diagonal[self._columns]
        dims = data["dims"]
        cones = [clarabel.ZeroConeT(dims.zero), clarabel.NonnegativeConeT(dims.nonneg)]
        self._limits = (data["A"], data["b"], cones + [clarabel.SecondOrderConeT(n) for n in dims.soc])

    def __call__(self, offer: Offer, closed: Floats | None = None) -> Response:
        """The best schedule, with the switches relaxed or held at `closed`."""
        linear, quadratic = self._linear.copy(), self._quadratic.copy()
        linear[self._columns] += (offer.price - offer.weight * offer.target).ravel() * self._rating
        quadratic.data[self._diagonal] += offer.weight.ravel() * self._rating**2
        money = float(np.abs(linear[self._columns]).mean() + np.median(np.abs(self._linear))) or 1.0
        quadratic.data /= money
        limits = self._limits if closed is None else self._holding(closed)
        for settings in _ATTEMPTS:
            solution = clarabel.DefaultSolver(quadratic, linear / money, *limits, settings).solve()
            if solution.status == clarabel.SolverStatus.Solved:
                break
        if solution.status not in _SOLVED:
            raise NotConvergedError(f"a device's solver stopped with the status {solution.status}")
        x = np.array(solution.x)
        levels = x[self._levels].reshape(offer.horizon.steps, -1).T if self.switches else x[:0]
        p, q = self._rating * x[self._columns].reshape(2, -1)
        return Response(p, q, levels, bool(self.switches and self.switches.partly_on(levels)))

    def _holding(self, closed: Floats) -> tuple[Any, ...]:
        matrix, bound, cones = self._limits
        levels = closed.T.ravel()  # CVXPY stores a matrix column by column.
        fixed = np.flatnonzero((levels == 0) | bool(self.switches and self.switches.on_off))
        rows = sparse.eye_array(matrix.shape[1], format="csr")[self._levels.start + fixed]
        stacked = sparse.vstack([rows, matrix], format="csc")
        return stacked, np.concatenate([levels[fixed], bound]), [clarabel.ZeroConeT(len(fixed)), *cones]
