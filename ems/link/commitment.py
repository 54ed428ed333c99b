"""What a device is told to do."""

from dataclasses import dataclass
from datetime import datetime

from ems.exchange import Schedule
from ems.site.horizon import Horizon


@dataclass(frozen=True, eq=False)
class Commitment:
    """One device's part of a committed plan."""

    plan_id: int
    effective: datetime
    """When the device starts to follow it."""
    horizon: Horizon
    schedule: Schedule

    @property
    def begins(self) -> datetime:
        """When it takes over, which is never before its first slot."""
        return max(self.effective, self.horizon.start)

    def setpoint(self, at: datetime) -> complex | None:
        """The kW + j·kvar of a moment, or None outside the plan.

        The first slot reaches back by its own length, so that a clock that is set back a little does
        not drop the device out of a plan that has just begun.
        """
        slot = (at - self.horizon.start) // self.horizon.step
        if not -1 <= slot < self.horizon.steps:
            return None
        return complex(self.schedule.p_kw[max(slot, 0)], self.schedule.q_kvar[max(slot, 0)])
