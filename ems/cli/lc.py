"""`ems lc`."""

import hashlib
import os
import signal
import time
from importlib import import_module
from pathlib import Path
from typing import Annotated

import typer

from ems.cli.program import held_signals
from ems.cli.terminal import say
from ems.cli.tls import MgccCert, MgccHost, TlsCa, TlsCert, TlsKey, controller_tls
from ems.errors import InputError, Problem

_TICK_S = 0.2


def lc(
    device: Annotated[Path, typer.Argument(metavar="DEVICE.yaml", help="The device's private file.")],
    scd: Annotated[
        Path, typer.Option(metavar="FILE", help="The site's SCD, which gives the model and the address.")
    ],
    ied: Annotated[str, typer.Option(metavar="NAME", help="The IED in the SCD that this controller is.")],
    state_dir: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="Where the plan and the device's state outlast a restart. "
            "By default, a folder for this device file under ~/.local/state/microgrid-ems.",
        ),
    ] = None,
    mgcc: MgccHost = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
    tls_ca: TlsCa = None,
    mgcc_cert: MgccCert = None,
) -> None:
    """Run one local controller behind its IEC 61850 server.

    It answers prices, and follows the committed plan with or without the MGCC.
    Prints a line that starts with `ready`, and runs until SIGTERM or Ctrl-C.
    """
    from ems.devices import load_device
    from ems.link.mms import ControllerServer, hosted_devices
    from ems.link.mms.scd import find_ied
    from ems.link.mms.security import check_holder
    from ems.link.station import Station
    from ems.site.watch import Watched
    from ems.systemd import Notifier, log_to_journal

    log_to_journal()
    settings = Watched(load_device, device)
    names = hosted_devices(scd, ied)
    if tls := controller_tls(tls_cert, tls_key, tls_ca, mgcc_cert):
        check_holder(tls, ied)
    if len(names) != 1:
        message = f"IED {ied!r} holds {len(names)} devices, and `ems lc` serves an IED that holds one"
        raise InputError(Problem(message, scd))
    station = Station(names[0], settings, state_dir=state_dir or _own_folder(device))
    notifier = Notifier()
    import_module("cvxpy")  # On a small box, the first round could time out waiting for it.
    server = ControllerServer(scd, ied, {names[0]: station}, tls=tls, mgcc=mgcc)
    with server, held_signals() as received:
        say(f"ready: {names[0]} is served as IED {ied} on {find_ied(scd, ied).address}")
        notifier.ready()
        shown = ""
        while not received:
            server.tick()
            server.when_idle(notifier.watchdog)
            if station.activity != shown:
                notifier.status(shown := station.activity)
            time.sleep(_TICK_S)
        notifier.stopping()
        station.save()
    if received[0] == signal.SIGINT:
        signal.raise_signal(signal.SIGINT)


def _own_folder(device: Path) -> Path:
    """Two sites on one machine may each have a `bess`, so the device file's place tells them apart."""
    try:
        base = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state")
    except RuntimeError:
        raise InputError("this user has no home folder to keep the plan in; give --state-dir") from None
    return base / "microgrid-ems" / hashlib.sha256(bytes(device.absolute())).hexdigest()[:12]
