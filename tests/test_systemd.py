import os
import socket
import subprocess
import sys
import time

import pytest

from ems.systemd import Notifier


@pytest.fixture(params=["path", "abstract"])
def systemd(request, tmp_path_factory, monkeypatch):
    abstract = request.param == "abstract"
    name = f"@ems-test-{os.getpid()}" if abstract else str(tmp_path_factory.mktemp("notify") / "socket")
    monkeypatch.setenv("NOTIFY_SOCKET", name)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(name.replace("@", "\0"))
        listener.settimeout(5)
        yield listener


def test_each_message_is_a_datagram_that_systemd_knows(systemd):
    notifier = Notifier()
    notifier.ready()
    notifier.watchdog()
    notifier.status("planning")
    notifier.stopping()
    heard = [systemd.recv(4096) for _ in range(4)]
    assert heard == [b"READY=1", b"WATCHDOG=1", b"STATUS=planning", b"STOPPING=1"]


def test_a_reload_carries_the_monotonic_time(systemd):
    before = time.monotonic_ns() // 1000
    Notifier().reloading()
    state, stamp = systemd.recv(4096).decode().split("\n")
    assert state == "RELOADING=1"
    assert before <= int(stamp.removeprefix("MONOTONIC_USEC=")) <= time.monotonic_ns() // 1000


def test_a_status_cannot_forge_another_message(systemd):
    Notifier().status("bess\nREADY=1\udc80")
    assert systemd.recv(4096) == rb"STATUS=bess\nREADY=1\udc80"


def test_a_full_or_closed_socket_neither_blocks_nor_raises(systemd):
    notifier = Notifier()
    for _ in range(2000):
        notifier.watchdog()
    assert systemd.recv(4096) == b"WATCHDOG=1"
    systemd.close()
    notifier.watchdog()


def test_outside_systemd_no_socket_is_opened(monkeypatch):
    monkeypatch.delenv("NOTIFY_SOCKET", raising=False)
    monkeypatch.setattr(socket, "socket", lambda *_: pytest.fail("opened a socket"))
    Notifier().ready()


PROGRAM = r"""
import logging
from ems.systemd import log_to_journal
log_to_journal()
log_to_journal()
logging.debug("unseen")
logging.info("planned")
logging.warning("%s is out", "bess\n<2>forged\x1b[2J")
try:
    raise ValueError("odd\n<2>forged")
except ValueError:
    logging.exception("the run failed")
"""


def logged(tmp_path, *, journal):
    with (tmp_path / "log").open("w") as stream:
        stat = os.fstat(stream.fileno())
        environment = os.environ | {"JOURNAL_STREAM": f"{stat.st_dev}:{stat.st_ino if journal else 0}"}
        subprocess.run([sys.executable, "-c", PROGRAM], stderr=stream, env=environment, check=True)
    return (tmp_path / "log").read_text().splitlines()


def test_the_journal_gets_one_line_per_record_with_its_priority(tmp_path):
    info, warning, error = logged(tmp_path, journal=True)
    assert info == "<6>planned"
    assert warning == r"<4>bess\n<2>forged\x1b[2J is out"
    assert error.startswith(r"<3>the run failed\nTraceback")


def test_elsewhere_records_have_times_even_if_the_journals_variable_was_inherited(tmp_path):
    info, warning, error, *trace = logged(tmp_path, journal=False)
    time.strptime(info, "%Y-%m-%d %H:%M:%S info: planned")
    assert warning.endswith(r" warning: bess\n<2>forged\x1b[2J is out")
    assert error.endswith(" error: the run failed")
    assert "    ValueError: odd" in trace
    assert all(line.startswith("    ") for line in trace)
