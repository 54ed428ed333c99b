"""What a process says to systemd: its state on the notify socket, and its log in the journal's form."""

import contextlib
import logging
import os
import socket
import sys
import textwrap
import time

_SYSLOG_PRIORITIES = ((logging.CRITICAL, 2), (logging.ERROR, 3), (logging.WARNING, 4), (logging.INFO, 6))
_LONGEST_STATUS = 500
# The journal would break a line of 48 KiB in two, and a character takes up to 4 bytes.
_LONGEST_LINE = 12_000


class Notifier:
    """The messages of sd_notify(3). Outside systemd they go nowhere. No call raises or blocks."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address

    def ready(self) -> None:
        """Start-up or a reload is over."""
        self._send("READY=1")

    def watchdog(self) -> None:
        """Call this from the loop whose life it proves, never from a thread of its own."""
        self._send("WATCHDOG=1")

    def status(self, text: str) -> None:
        """The line that `systemctl status` shows."""
        self._send(f"STATUS={_one_line(text)[:_LONGEST_STATUS]}")

    def reloading(self) -> None:
        """Follow it with `ready`, whether or not the reload succeeds."""
        self._send(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")

    def stopping(self) -> None:
        self._send("STOPPING=1")

    def _send(self, message: str) -> None:
        if self._address:
            with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
                channel.sendto(message.encode(), socket.MSG_DONTWAIT, self._address)


def log_to_journal() -> None:
    """Log to standard error from INFO up: with priorities under journald, and with times elsewhere."""
    handler = logging.StreamHandler()
    handler.setFormatter(_ForJournal() if _stderr_is_journal() else _ForTerminal())
    root = logging.getLogger()
    root.handlers = [
        *(old for old in root.handlers if not isinstance(old.formatter, _ForJournal | _ForTerminal)),
        handler,
    ]
    root.setLevel(logging.INFO)
    logging.captureWarnings(True)


class _ForJournal(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        priority = next((priority for level, priority in _SYSLOG_PRIORITIES if record.levelno >= level), 7)
        return f"<{priority}>{_one_line(super().format(record))[:_LONGEST_LINE]}"


class _ForTerminal(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        when = self.formatTime(record, "%Y-%m-%d %H:%M:%S")
        line = f"{when} {record.levelname.lower()}: {_one_line(record.getMessage())}"
        if not record.exc_info:
            return line
        trace = "\n".join(map(_one_line, self.formatException(record.exc_info).split("\n")))
        return f"{line}\n{textwrap.indent(trace, '    ')}"


def _stderr_is_journal() -> bool:
    """The variable is inherited by children whose output goes elsewhere, so its presence is not enough."""
    try:
        stream = os.fstat(sys.stderr.fileno())
    except (OSError, ValueError):
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


def _one_line(text: str) -> str:
    """With line breaks and control codes spelt out, so that a name from a file cannot forge a message."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
