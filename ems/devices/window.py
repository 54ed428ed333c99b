"""A daily window of clock time, laid over a horizon."""

from dataclasses import dataclass
from datetime import datetime, time, timedelta

import numpy as np

from ems.arrays import Floats
from ems.site.horizon import Horizon


@dataclass(frozen=True, eq=False)
class Opening:
    """One day's window."""

    share: Floats
    """How much of each slot lies inside the window, from 0 to 1."""
    hours_before: float
    """How long the window was open before the horizon began."""
    hours_after: float
    """How long it stays open after the horizon ends."""


def window_hours(opens: time, closes: time) -> float:
    """The window's length on a day with no clock change. Equal times mean the whole day."""
    return ((closes.hour - opens.hour) + (closes.minute - opens.minute) / 60) % 24 or 24


def openings(horizon: Horizon, opens: time, closes: time) -> list[Opening]:
    """Each opening that meets the horizon, in order. One that closes earlier than it opens runs overnight."""
    zone, dt = horizon.timezone, horizon.slot_hours
    edges = np.arange(horizon.steps + 1) * dt

    def hours_in(moment: datetime) -> float:
        return (moment.timestamp() - horizon.start.timestamp()) / 3600

    found = []
    day = horizon.start.astimezone(zone).date() - timedelta(days=1)
    while (first := hours_in(datetime.combine(day, opens, zone))) < edges[-1]:
        last = hours_in(datetime.combine(day + timedelta(days=closes <= opens), closes, zone))
        if last > max(first, 0):
            share = np.diff(np.clip(edges, first, last)) / dt
            found.append(Opening(share, max(-first, 0), max(last - edges[-1], 0)))
        day += timedelta(days=1)
    return found
