"""Every failure that a user can meet, with the exit status that the commands give for it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar


class EmsError(Exception):
    """The root of all expected failures. Its text is written for the user."""

    exit_status: ClassVar[int] = 1


@dataclass(frozen=True)
class Problem:
    """One thing wrong with the input, and where it stands."""

    message: str
    file: Path | None = None
    line: int | None = None

    def __str__(self) -> str:
        place = ":".join(str(part) for part in (self.file, self.line) if part is not None)
        return f"{place}: {self.message}" if place else self.message


class InputError(EmsError):
    """Files or arguments are wrong. `problems` holds all that was found."""

    exit_status = 2

    def __init__(self, problems: str | Problem | Iterable[Problem]) -> None:
        if isinstance(problems, str):
            problems = Problem(problems)
        self.problems = (problems,) if isinstance(problems, Problem) else tuple(problems)
        super().__init__("\n".join(map(str, self.problems)))

    def __reduce__(self) -> tuple[object, ...]:
        return InputError, (self.problems,)


class NoPlanError(EmsError):
    """There is no plan that is safe to run, and nothing was committed."""

    exit_status = 3


class InfeasibleError(NoPlanError):
    """No schedules that the devices can follow keep the network within its limits."""


class NotConvergedError(NoPlanError):
    """The method stopped before it found a safe plan. One may still exist."""


class UnreachableError(EmsError):
    """Devices gave no usable answer. `devices` maps each name to its address and the cause."""

    exit_status = 4

    def __init__(self, devices: Mapping[str, str]) -> None:
        self.devices = dict(devices)
        super().__init__("\n".join(f"{name}: {cause}" for name, cause in self.devices.items()))

    def __reduce__(self) -> tuple[object, ...]:
        """Lets it come back from a worker process."""
        return UnreachableError, (self.devices,)
