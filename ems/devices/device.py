"""What every kind of device provides."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Literal

from ems.arrays import Floats
from ems.exchange import Offer, Role, Schedule
from ems.site.horizon import Horizon
from ems.site.settings import Settings

# CVXPY takes a second and 80 MB to load. Reading a file or answering in closed form needs none of
# it, so each model imports it when it is built.
if TYPE_CHECKING:
    import cvxpy as cp

Responder = Callable[[Offer], Schedule]


@dataclass(frozen=True)
class Model:
    """A device's cost over the horizon, in money, and its limits."""

    cost: cp.Expression
    constraints: list[cp.Constraint]


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a schedule means to the device's owner."""

    cost: float
    stored_kwh: Floats | None = None
    wanted_kw: Floats | None = None


class Device(Settings):
    """A device file. In the equations, p and q are kW and kvar of consumption and dt is in hours."""

    role: ClassVar[Role]

    format: Literal[1] = 1
    type: str

    @property
    @abstractmethod
    def rating_kw(self) -> float:
        """The most active power that the device can draw or give, and at least a tenth of its kVA."""

    @abstractmethod
    def model(self, horizon: Horizon, p: cp.Expression, q: cp.Expression) -> Model:
        """The cost and limits of a schedule. Some schedule always meets the limits."""

    @abstractmethod
    def outcome(self, horizon: Horizon, schedule: Schedule) -> Outcome: ...

    def shortfall(self, horizon: Horizon) -> str:
        """Which limit the model had to ease because no schedule can meet it, and by how much."""
        return ""

    def responder(self, horizon: Horizon) -> Responder:
        """What answers offers over this horizon. A kind with a closed form overrides this."""
        from ems.devices.compiled import CompiledModel

        return CompiledModel(self, horizon)
