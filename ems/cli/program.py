"""What both programs share: the version, the exit statuses and the way they stop."""

import gc
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Annotated

import typer

from ems.cli.terminal import report_error, say
from ems.errors import EmsError

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_STATUSES = "Exit status: 0 done, 2 bad input, 3 no plan that is safe to run, 4 devices unreachable."


def program(summary: str) -> typer.Typer:
    app = typer.Typer(
        help=summary,
        epilog=_STATUSES,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )

    @app.callback()
    def options(
        version: Annotated[
            bool,
            typer.Option("--version", callback=_version, is_eager=True, help="Show the version and exit."),
        ] = False,
    ) -> None:
        pass

    return app


def _version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        say(f"microgrid-ems {version('microgrid-ems')}")
        raise typer.Exit


def run_program(app: typer.Typer, name: str) -> None:
    """Run a command. A stop signal unwinds it, so that it closes its links and ends its child processes."""
    received: list[int] = []

    def stop(number: int, _: FrameType | None) -> None:
        received.append(number)
        # A second Ctrl-C must not cut short the cleaning up that the first began.
        if len(received) == 1:
            raise KeyboardInterrupt

    for number in _STOP_SIGNALS:
        signal.signal(number, stop)
    try:
        app(prog_name=name)
    except BaseException as error:
        # Compiled modules turn an interrupt into errors of their own, so the signal decides, not the type.
        if received:
            raise SystemExit(128 + received[0]) from None
        if isinstance(error, EmsError):
            report_error(error)
            raise SystemExit(error.exit_status) from None
        raise
    finally:
        # All is closed by now. Collecting the libraries' objects would only delay the exit.
        gc.freeze()


@contextmanager
def held_signals() -> Iterator[list[int]]:
    """Collect stop signals in place of acting on them."""
    received: list[int] = []
    before = {number: signal.signal(number, lambda got, _: received.append(got)) for number in _STOP_SIGNALS}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
