"""The network as arrays.

Voltages are per unit and powers are three-phase kVA, so an admittance is in kVA per unit² and no
power base is needed. Bus 0 is the grid's.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import SuperLU, splu

from ems.arrays import Complexes, Indices
from ems.site.site import Site

_LEAST_IMPEDANCE = 1e-10
"""Stands in for a closed switch: 10 µΩ at 10 kV."""

GRID_P, GRID_Q, LOSSES = range(3)
"""The first rows of a table of readings. Each bus's squared voltage follows."""


@dataclass(frozen=True, eq=False)
class Feeder:
    """A radial network. Branch k feeds bus k + 1 from `parent[k]`, which always comes earlier."""

    buses: tuple[str, ...]
    parent: Indices
    impedance: Complexes
    grid_voltage_pu: float

    @classmethod
    def of(cls, site: Site) -> "Feeder":
        names, lines = site.buses, site.network.lines
        number = {name: index for index, name in enumerate(names)}
        ends = np.array([(number[line.from_bus], number[line.to_bus]) for line in lines], int).reshape(-1, 2)
        graph = sparse.coo_array((np.ones(len(lines)), tuple(ends.T)), shape=(len(names),) * 2)
        order = csgraph.breadth_first_order(graph.tocsr(), 0, directed=False, return_predecessors=False)
        ends = np.sort(np.argsort(order)[ends], axis=1)
        by_bus = np.argsort(ends[:, 1])
        ohm = np.array([complex(line.r_ohm, line.x_ohm) for line in lines], complex)
        impedance = np.asarray(ohm[by_bus] / (1000 * site.network.nominal_kv**2), complex)
        impedance[np.abs(impedance) < _LEAST_IMPEDANCE] = _LEAST_IMPEDANCE
        return cls(tuple(names[i] for i in order), ends[by_bus, 0], impedance, site.grid.voltage_pu)

    @property
    def voltage_rows(self) -> slice:
        return slice(3, 3 + len(self.buses))

    @property
    def reading_count(self) -> int:
        return int(self.voltage_rows.stop)

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """Branches by buses: 1 where a branch starts and −1 where it ends."""
        every = sparse.eye_array(len(self.buses), format="csr")
        return every[self.parent] - every[1:]

    @cached_property
    def admittance(self) -> sparse.csr_array:
        return sparse.csr_array(self.incidence.T @ (self.incidence / self.impedance[:, None]))

    @cached_property
    def inner(self) -> SuperLU:
        """The admittance matrix, factorised with the grid's bus cut loose and held at zero."""
        free = sparse.diags_array(np.arange(len(self.buses)) > 0, dtype=complex)
        return splu(
            sparse.csc_array(free @ self.admittance @ free + sparse.eye_array(len(self.buses)) - free)
        )

    def attachment(self, buses: list[str]) -> sparse.csr_array:
        """Buses by devices: sums the powers of devices that stand at the given buses."""
        number = {name: index for index, name in enumerate(self.buses)}
        every = sparse.eye_array(len(self.buses), format="csr")
        return sparse.csr_array(every[[number[bus] for bus in buses]].T)
