import json
import os
import pty
import shutil
from contextlib import suppress

import pytest

PLAN = "ems plan site --start 2026-07-15T00:00"


def read_plan(folder):
    return json.loads((folder / "plan.json").read_text())


def test_every_input_problem_is_reported_before_planning(run, site, tmp_path):
    (tmp_path / "taken").touch()
    (site / "devices/wind.csv").unlink()
    (site / "devices/bess.yaml").write_text("type: batery")
    stderr = run(f"{PLAN} --commit --out taken/plans", status=2).stderr
    for cause in ("--commit needs --scd", "taken is not a folder", "wind.yaml:2: ", "bess.yaml:1: "):
        assert cause in stderr


def test_an_island_without_enough_supply_exits_3_and_writes_nothing(run, site, tmp_path):
    (site / "devices/diesel_main.yaml").write_text("type: pv\nforecast_kw: 1\n")
    stderr = run(f"{PLAN} --islanded --out out", status=3).stderr
    assert "No safe plan exists, and nothing was committed." in stderr
    assert not (tmp_path / "out").exists()


def test_a_terminal_shows_the_rounds_as_they_go(spawn, site):
    terminal, inner = pty.openpty()
    process = spawn(f"{PLAN} --out out", stderr=inner, TERM="xterm")
    os.close(inner)
    shown = b""
    with suppress(OSError), os.fdopen(terminal, "rb", buffering=0) as screen:
        while chunk := screen.read(4096):
            shown += chunk
    assert process.wait(timeout=60) == 0
    assert b"Round " in shown
    assert b"power mismatch" in shown


def test_the_mgcc_needs_no_device_file_and_names_the_devices_it_cannot_reach(run, serve, site, tmp_path):
    local = run(f"{PLAN} --out local")
    assert local.stderr == ""
    assert "Not committed" in local.stdout

    fleet = serve("ems-sim fleet guangdong --scd site.scd")
    shutil.rmtree(site / "devices")
    run("ems check site --site-only")
    assert "Committed to 13 devices" in run(f"{PLAN} --scd site.scd --commit --out remote").stdout
    expected, found = read_plan(tmp_path / "local"), read_plan(tmp_path / "remote")
    assert found["start"] == "2026-07-14T16:00:00+00:00"
    assert found["total_cost"] is None
    assert found["grid_cost"] == pytest.approx(expected["grid_cost"], rel=1e-3)
    for name, device in expected["devices"].items():
        assert found["devices"][name]["p_kw"] == pytest.approx(device["p_kw"], abs=1)

    fleet.terminate()
    assert fleet.wait(timeout=30) == 0
    stderr = run(f"{PLAN} --scd site.scd --timeout 1 --out remote", status=4).stderr
    assert any("bess" in line and "127.0.0.1:" in line for line in stderr.splitlines())
    assert read_plan(tmp_path / "remote") == found
