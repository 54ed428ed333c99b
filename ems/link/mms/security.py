"""What both ends of the link check before they trust it."""

from datetime import datetime

from ems.errors import InputError, Problem
from iec61850 import Tls


def check_tls(tls: Tls, now: datetime) -> None:
    """Raises `InputError` with every file that would make a handshake fail."""
    from iec61850.certificates import faults

    if problems := [Problem(cause, file) for file, cause in faults(tls, now)]:
        raise InputError(problems)
