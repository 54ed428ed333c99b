"""A site's devices as simulated IEDs on loopback."""

import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from pathlib import Path

import scl
from ems.api import load_devices
from ems.devices.controller import LocalController
from ems.errors import InputError, Problem, UnreachableError
from ems.exchange import Controller
from ems.link.mms import ControllerServer, hosted_devices, site_scd
from ems.site.site import Site, load_site
from iec61850 import ListenError

_MOST_SINGLE_IEDS = 30
_PER_GATEWAY = 25  # libiec61850's work for one answer grows with the size of the IED
_PORT_ATTEMPTS = 5


def serve_fleet(site_path: Path, scd: Path) -> None:
    """Serve a site's devices on free ports and write their SCD. Returns on SIGTERM or SIGINT."""
    with ExitStack() as stack:
        signals: list[int] = []
        for number in (signal.SIGTERM, signal.SIGINT):
            previous = signal.signal(number, lambda received, _: signals.append(received))
            stack.callback(signal.signal, number, previous)
        site = load_site(site_path)
        controllers = {name: LocalController(device) for name, device in load_devices(site).items()}
        import_module("cvxpy")  # or the first round would wait a second for it
        servers = _start(site, controllers, scd)
        stack.callback(_stop, servers)
        print(f"ready: {len(controllers)} devices in {len(servers)} IEDs, described in {scd}", flush=True)
        while not signals:
            time.sleep(0.1)


@contextmanager
def running_fleet(site_path: Path) -> Iterator[Path]:
    """Serve a site's devices in another process, which never outlives this one. Gives the SCD's path."""
    with ExitStack() as stack:
        scd = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ems-fleet-"))) / "fleet.scd"
        # -P keeps the working folder's files from being imported. A session of its own keeps the
        # terminal's Ctrl-C from the child, which would otherwise die in mid-round and get the blame.
        command = [sys.executable, "-P", "-m", "simulators.fleet", str(site_path), str(scd)]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
        pipe = subprocess.PIPE
        child = subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment, start_new_session=True)
        stack.enter_context(child)
        stack.callback(child.kill)
        for line in child.stdout or ():
            if line.startswith(b"ready"):
                break
            if line.startswith(b"problems "):
                problems = json.loads(line.removeprefix(b"problems "))
                raise InputError(Problem(text, file and Path(file), at) for text, file, at in problems)
        else:
            raise UnreachableError(
                {"the simulated fleet": f"it ended with status {child.wait()} at its start"}
            )
        yield scd


def _start(site: Site, controllers: Mapping[str, Controller], scd: Path) -> list[ControllerServer]:
    """Start the servers. The SCD appears whole, and only once they all listen."""
    per_ied = 1 if len(controllers) <= _MOST_SINGLE_IEDS else _PER_GATEWAY
    ieds = [ied.name for ied in scl.parse(site_scd(site, devices_per_ied=per_ied)).ieds]
    draft = scd.parent / f".{scd.name}.{os.getpid()}"
    attempts = 0
    while True:
        attempts += 1
        servers: list[ControllerServer] = []
        try:
            scd.parent.mkdir(parents=True, exist_ok=True)
            addresses = dict(zip(ieds, _free_addresses(len(ieds)), strict=True))
            draft.write_bytes(site_scd(site, addresses, devices_per_ied=per_ied))
            for ied in ieds:
                hosted = {name: controllers[name] for name in hosted_devices(draft, ied)}
                servers.append(ControllerServer(draft, ied, hosted).__enter__())
            draft.replace(scd)
            return servers
        except (InputError, OSError) as error:
            _stop(servers)
            with suppress(OSError):
                draft.unlink()
            if isinstance(error, OSError):
                raise InputError(Problem(f"cannot be written: {error.strerror}", scd)) from None
            # Another program can take a port between our choosing it and listening on it.
            if not isinstance(error.__cause__, ListenError) or attempts == _PORT_ATTEMPTS:
                raise


def _free_addresses(count: int) -> list[tuple[str, int]]:
    with ExitStack() as stack:
        return [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname() for _ in range(count)
        ]


def _stop(servers: list[ControllerServer]) -> None:
    """Each takes a moment to notice, so stop them all at once."""
    with ThreadPoolExecutor(max(len(servers), 1)) as threads:
        list(threads.map(ControllerServer.__exit__, servers))


def _serve_for_parent(site_path: Path, scd: Path) -> None:
    def follow_parent() -> None:
        os.read(sys.stdin.fileno(), 1)  # returns when the parent's end closes, even by kill -9
        with suppress(OSError):
            scd.unlink(missing_ok=True)
            scd.parent.rmdir()
        os._exit(0)

    threading.Thread(target=follow_parent, daemon=True).start()
    try:
        serve_fleet(site_path, scd)
    except InputError as error:
        problems = [(each.message, each.file and str(each.file), each.line) for each in error.problems]
        print("problems", json.dumps(problems), flush=True)


if __name__ == "__main__":
    _serve_for_parent(Path(sys.argv[1]), Path(sys.argv[2]))
