"""The branch-flow model of a radial network in CVXPY: Shi et al. (2015), equations 20 to 23 and 27."""

import cvxpy as cp
import numpy as np
from scipy import sparse

from ems.arrays import Floats, Indices
from ems.grid.charges import Charges
from ems.grid.kinks import Kinks
from ems.grid.powerflow import Flow
from ems.grid.terms import Terms


class BranchFlow:
    """The network's cost and constraints for the consumption `p` and `q`, each (buses, slots) in kW.

    With P + jQ the power that enters a branch, v its sending bus's squared voltage and c its squared
    current, physics demands c·v = P² + Q². By default that is relaxed to a cone. Given a flow and its
    prices `around`, it is expanded about that flow instead, which leaves no room to invent losses.
    What depends on a slot's direction takes it from that flow, and is left out without one.
    With `elastic`, the limits may be broken, and the cost is only by how much.
    """

    def __init__(
        self,
        terms: Terms,
        p: cp.Expression,
        q: cp.Expression,
        base_kva: float,
        *,
        around: tuple[Flow, Floats] | None = None,
        elastic: bool = False,
    ) -> None:
        feeder, steps = terms.feeder, terms.horizon.steps
        self._base_kva, self._dt = base_kva, terms.horizon.slot_hours
        count = len(feeder.buses)
        # Row 0 is the grid, as a branch without impedance into bus 0. Row k is the branch into bus k.
        z = np.concatenate([[0], feeder.impedance * base_kva])[:, None]
        active, reactive, current, voltage = (cp.Variable((count, steps)) for _ in range(4))
        sending = sparse.csr_array((np.ones(count - 1), (range(1, count), feeder.parent)), shape=(count,) * 2)
        self._balance = p / base_kva == active - cp.multiply(z.real, current) - sending.T @ active
        drop = 2 * (cp.multiply(z.real, active) + cp.multiply(z.imag, reactive))
        held = np.eye(count, 1) * abs(feeder.held_voltage[0]) ** 2 * np.ones(steps)
        # A tap scales the squared voltage at its own end of the impedance, which may be either one.
        forward, tap = feeder.start == feeder.parent, np.abs(feeder.ratio) ** -2
        near, far = (np.r_[1, np.where(side, tap, 1)][:, None] for side in (forward, ~forward))
        upstream = cp.multiply(near, sending @ voltage) + held
        shunt = np.r_[0, feeder.charging / base_kva]
        charging = cp.multiply((shunt + sending.T @ shunt)[:, None], voltage)
        arriving = reactive - cp.multiply(z.imag, current)
        self.constraints = [
            self._balance,
            q / base_kva == arriving + charging - sending.T @ reactive,
            cp.multiply(far, voltage) == upstream - drop + cp.multiply(np.abs(z) ** 2, current),
            current[0] == 0,
        ]
        self.cost: cp.Expression = cp.Constant(0)

        def cone(rows: Indices, square: cp.Expression) -> cp.Constraint:
            sides = (2 * active[rows], 2 * reactive[rows], square - upstream[rows])
            flat = [cp.vec(x, order="C") for x in (square + upstream[rows], *sides)]
            return cp.SOC(flat[0], cp.vstack(flat[1:]))

        if count > 1 and around is None:
            self.constraints.append(cone(np.arange(1, count), current[1:]))
        elif count > 1 and around is not None:
            flow, price = around
            top = flow.voltage[feeder.parent] / np.where(forward, feeder.ratio, 1)[:, None]
            onward = np.where(forward, 1, -1)[:, None] * (feeder.series_current @ flow.voltage)
            power = top * onward.conj() / base_kva
            v = np.abs(top) ** 2
            self.constraints.append(
                cp.multiply(v, current[1:])
                == 2 * (cp.multiply(power.real, active[1:]) + cp.multiply(power.imag, reactive[1:]))
                - cp.multiply(np.abs(power) ** 2 / v, upstream[1:])
            )
            # What the expansion leaves out, priced as a loss, keeps each step where the expansion holds.
            bend = cp.square(active[1:] - power.real) + cp.square(reactive[1:] - power.imag)
            worth = np.maximum(np.abs(price[1:]), 0.3 * terms.price_scale)
            self.cost += base_kva * cp.sum(cp.multiply(worth * np.abs(z[1:]), bend))
        self.losses_kw = base_kva * z.real.T @ current
        readings = [base_kva * active[:1], base_kva * reactive[:1], self.losses_kw, voltage]
        if (rows := feeder.gauges.branch + 1).size:
            # A limit is convex in the true current, so it keeps its cone even in an expansion.
            square = current[rows] if around is None else cp.Variable((len(rows), steps))
            if around is not None:
                self.constraints.append(cone(rows, square))
            b, at_top = shunt[rows, None], (feeder.gauges.at_start == forward[rows - 1])[:, None]
            entering = cp.multiply(near[rows], square) + cp.multiply(b**2, upstream[rows])
            entering -= cp.multiply(2 * b, reactive[rows])
            leaving = cp.multiply(far[rows], square) + cp.multiply(b**2, voltage[rows])
            leaving += cp.multiply(2 * b, arriving[rows])
            share = (base_kva / feeder.gauges.limit[:, None]) ** 2
            readings.append(cp.multiply(share * at_top, entering) + cp.multiply(share * ~at_top, leaving))
        self._directed = terms.directed
        self._importing = around[0].grid.real >= 0 if around else np.full(steps, True)
        kinks = terms.facing(self._importing) if around else terms.objective
        self._add_kinks(terms, kinks, cp.vstack(readings), elastic)
        if not elastic:
            self._add_charges(terms.weighted_charges, active[0])
        self.cost *= self._dt

    def _add_kinks(self, terms: Terms, kinks: Kinks, readings: cp.Expression, elastic: bool) -> None:
        per_unit = np.ones(terms.feeder.reading_count)
        per_unit[: terms.feeder.voltage_rows.start] = self._base_kva
        size = (abs(kinks.mix) @ per_unit)[:, None]
        excess = cp.multiply(1 / size, kinks.mix @ readings - kinks.level)
        middle = np.clip(0.0, kinks.below, kinks.above)
        if not elastic:
            self.cost += cp.sum(cp.multiply(middle * size, excess))
        for sign, extra in ((1, kinks.above - middle), (-1, middle - kinks.below)):
            hard, soft = np.isinf(extra), np.isfinite(extra) & (extra > 0)
            if hard.any() and elastic:
                self.cost += 100 * terms.price_scale * self._base_kva * cp.sum(cp.pos(sign * excess[hard]))
            elif hard.any():
                self.constraints.append(sign * excess[hard] <= 0)
            if soft.any() and not elastic:
                self.cost += (extra * size)[soft] @ cp.pos(sign * excess[soft])

    def _add_charges(self, charges: Charges, drawn: cp.Expression) -> None:
        base_kva = self._base_kva
        if charges.per_kw2h:
            self.cost += charges.per_kw2h * base_kva**2 * cp.sum_squares(drawn)
        for month in charges.months if charges.per_peak_kw else ():
            rise = cp.pos(cp.max(drawn[month.slots]) - month.billed_kw / base_kva)
            self.cost += charges.per_peak_kw * base_kva / self._dt * rise

    def priced_rightly(self, flow: Flow) -> bool:
        """Whether `flow` runs the way that was assumed, wherever that sets the price."""
        if self._directed is None:
            return True
        against = np.where(self._importing, -flow.grid.real, flow.grid.real) > 1e-6 * self._base_kva
        return not (against & self._directed.premium).any()

    def price_per_kwh(self) -> Floats:
        """Each bus's locational price, once the problem is solved, per unit of the objective."""
        return np.asarray(self._balance.dual_value) / (self._base_kva * self._dt)
