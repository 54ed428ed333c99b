import json
import os
import signal
import time

import psutil
import pytest

from simulators.builtin import SITES
from tests.referee import assert_right


@pytest.mark.parametrize(
    ("name", "options", "optimum"),
    [
        ("guangdong", "", 4607.17),
        ("guangdong", "--islanded", 7730.24),
        ("guangdong-long-lines", "", 4726.96),
        ("guangdong-long-lines", "--islanded", 8041.87),
        ("guangdong-negative-prices", "", 1713),
        ("guangdong-negative-prices", "--islanded", 7730.24),
        ("guangdong", "--method central", 4607.17),
    ],
)
def test_builtin_sites_get_a_right_plan_over_mms(run, tmp_path, name, options, optimum):
    result = run(f"ems-sim run {name} {options} --out out")
    assert "Committed to 13 devices" in result.stdout
    assert result.stderr == ""
    assert {file.name for file in (tmp_path / "out").iterdir()} == {
        "plan.json",
        "schedule.csv",
        "report.html",
    }
    assert_right(SITES[name].path, json.loads((tmp_path / "out/plan.json").read_text()), optimum)


@pytest.mark.parametrize(("send", "number"), [(os.killpg, signal.SIGINT), (os.kill, signal.SIGTERM)])
def test_a_stop_in_mid_negotiation_leaves_no_process_behind(spawn, tmp_path, send, number):
    process = spawn("ems-sim run guangdong --islanded --method pcpm --max-rounds 100000 --out out")
    watched = psutil.Process(process.pid)
    while len(watched.net_connections("tcp")) < 13:
        assert process.poll() is None, process.communicate()
        time.sleep(0.05)
    children = watched.children(recursive=True)
    send(process.pid, number)
    _, stderr = process.communicate(timeout=30)
    assert (process.returncode, stderr) == (128 + number, "")
    assert children
    assert not any(child.is_running() for child in children)
    assert not (tmp_path / "out").exists()


def test_init_gives_a_site_that_its_next_commands_accept(run):
    stdout = run("ems-sim init guangdong-long-lines mine").stdout
    check, plan = (line for line in stdout.splitlines() if line.startswith("  ems "))
    assert "guangdong-long-lines is valid" in run(check).stdout
    assert "Wrote plan.json" in run(plan).stdout


def test_init_overwrites_nothing(run, tmp_path):
    (tmp_path / "prices.csv").write_text("mine")
    assert "prices.csv: exists already" in run("ems-sim init guangdong .", status=2).stderr
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize("line", ["ems-sim init guandong mine", "ems-sim run guandong --out out"])
def test_a_misspelt_site_gets_a_suggestion(run, line):
    assert "did you mean 'guangdong'?" in run(line, status=2).stderr
