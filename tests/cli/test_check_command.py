import pytest


def test_a_valid_site_passes_and_shows_what_its_series_cover(run, site):
    stdout = run("ems check site").stdout
    assert "15 buses, 13 devices" in stdout
    assert "from 2026-07-15T00:00+08:00 until 2026-07-16T00:00+08:00" in stdout


def test_problems_go_to_stderr_as_file_line_and_cause(run, site):
    battery = site / "devices/bess.yaml"
    battery.write_text(battery.read_text().replace("min_kwh: 100\n", "min_kwh: 3200\n") + '"[/red]\\e": 1\n')
    result = run("ems check site/site.yaml", status=2)
    first, second, verdict = result.stderr.splitlines()
    assert first == "site/devices/bess.yaml:3: min_kwh (3200) is above capacity_kwh (3000)"
    assert second.startswith(r"site/devices/bess.yaml:11: unknown key '[/red]\x1b'")
    assert (verdict, result.stdout) == ("Found 2 problems.", "")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("ems check site/stie.yaml", "no such file; did you mean 'site.yaml'?"),
        ("ems check site --start 2026-07-15T01:00", "does not cover the horizon"),
        ("ems check site --start tomorrow", "expected a time such as"),
    ],
)
def test_bad_arguments_exit_2(run, site, line, cause):
    assert cause in run(line, status=2).stderr


@pytest.mark.parametrize(
    ("line", "unwanted"),
    [
        ("ems check site", {"cvxpy", "scipy", "pyiec61850"}),
        ("ems --help", {"numpy", "pydantic"}),
        ("ems-sim --version", {"numpy", "pydantic"}),
    ],
)
def test_quick_commands_import_nothing_heavy(run, site, line, unwanted):
    log = run(line, PYTHONPROFILEIMPORTTIME="1").stderr
    imported = {entry.rpartition("|")[2].strip() for entry in log.splitlines()}
    assert "typer" in imported
    assert not imported & unwanted
