"""`ems lc`."""

from importlib import import_module
from pathlib import Path
from typing import Annotated

import typer

from ems.cli.program import wait_for_stop
from ems.errors import InputError, Problem


def lc(
    device: Annotated[Path, typer.Argument(metavar="DEVICE.yaml", help="The device's private file.")],
    scd: Annotated[
        Path, typer.Option(metavar="FILE", help="The site's SCD, which gives the model and the address.")
    ],
    ied: Annotated[str, typer.Option(metavar="NAME", help="The IED in the SCD that this controller is.")],
) -> None:
    """Run one local controller behind its IEC 61850 server.

    Prints a line that starts with `ready`, and runs until SIGTERM or Ctrl-C.
    """
    from ems.devices import load_device
    from ems.devices.controller import LocalController
    from ems.link.mms import ControllerServer, hosted_devices
    from ems.link.mms.scd import find_ied

    controller = LocalController(load_device(device))
    names = hosted_devices(scd, ied)
    if len(names) != 1:
        message = f"IED {ied!r} holds {len(names)} devices, and `ems lc` serves an IED that holds one"
        raise InputError(Problem(message, scd))
    import_module("cvxpy")  # On a small box, the first round could time out waiting for it.
    with ControllerServer(scd, ied, {names[0]: controller}):
        wait_for_stop(f"ready: {names[0]} is served as IED {ied} on {find_ied(scd, ied).address}")
