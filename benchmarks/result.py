"""One timed run."""

import math
import re
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Result:
    seconds: float
    cost: float = math.nan
    rounds: float = math.nan
    note: str = ""
    peak_mb: float | None = None
    """None stands for the peak of the process that ran the case."""

    @staticmethod
    def peak_so_far(pid: int | str = "self") -> float:
        return int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) * 1024 / 1e6
