"""Runs a replay for `ems-sim replay`, and prints its table."""

import tempfile
from datetime import UTC, datetime
from pathlib import Path

from rich.console import Console
from rich.table import Column, Table

from ems.check import check_site
from ems.errors import NoPlanError
from ems.site.site import load_site
from simulators.repeating import repeat_site
from simulators.replay import Replay


def compare_controllers(
    path: Path, start: datetime | None, days: int, *, islanded: bool | None, forecast_error: float, seed: int
) -> None:
    found = check_site(path, now=datetime.now(UTC), start=start)
    start = found.start or (found.spans[0][0] if found.spans else found.site.next_slot(datetime.now(UTC)))
    with tempfile.TemporaryDirectory(prefix="ems-replay-") as folder:
        site = load_site(repeat_site(path, Path(folder), start, days))
        islanded = not site.grid.connected if islanded is None else islanded
        replay = Replay(site, start, days, islanded=islanded, forecast_error=forecast_error, seed=seed)

    console = Console(markup=False, highlight=False)
    with console.status("Replaying") as status:
        scores = {
            "This EMS": replay.negotiated(
                lambda slot: status.update(f"Slot {slot + 1} of {replay.span.steps}")
            ),
            "Simple rules": replay.rule_based(),
        }
        try:
            scores["Perfect foresight"] = replay.foresighted(scores["This EMS"].stored_kwh)
        except NoPlanError as error:
            console.print(f"Perfect foresight has no plan: {error}")
    figures = (
        f"Cost ({site.currency})",
        "Left in store (kWh)",
        "Voltage violations (slots)",
        "Worst (pu)",
        "Unbalanced (kWh)",
    )
    table = Table(
        Column("Controller", no_wrap=True), *(Column(name, justify="right") for name in figures), box=None
    )
    for name, score in scores.items():
        table.add_row(
            name,
            f"{score.cost:,.2f}",
            f"{sum(score.stored_kwh.values()):,.0f}",
            str(score.voltage_slots),
            f"{score.worst_voltage_pu:.4f}",
            f"{score.unbalanced_kwh:,.1f}",
        )
    mode = "islanded" if islanded else "connected"
    console.print(f"{site.name}, {mode}, {days} d from {replay.span.label(0)}")
    console.print(f"Forecast errors are synthetic, with a standard deviation of {forecast_error:.0%}.")
    console.print(table)
