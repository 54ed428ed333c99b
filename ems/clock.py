"""The time of day, passed in so that a test bench can run faster than the sun."""

import time
from dataclasses import dataclass
from datetime import UTC, datetime


@dataclass(frozen=True)
class Clock:
    """The system's clock by default. Equal fields give equal times in every process of a machine."""

    speed: float = 1.0
    offset_s: float = 0.0

    @classmethod
    def starting(cls, at: datetime, speed: float) -> "Clock":
        return cls(speed, at.timestamp() - speed * time.time())

    def now(self) -> datetime:
        return datetime.fromtimestamp(self.speed * time.time() + self.offset_s, UTC)
