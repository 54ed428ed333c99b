import re
from datetime import datetime, timedelta

import pytest

from ems.check import check_site
from ems.errors import InputError
from simulators.builtin import SITES

START = datetime.fromisoformat("2026-07-15T00:00+08:00")
EVE = START - timedelta(minutes=10)
LATER = START + timedelta(days=30)


@pytest.fixture
def site(tmp_path):
    SITES["guangdong"].copy_to(tmp_path)
    return tmp_path


def edit(path, pattern, new):
    text, found = re.subn(pattern, new, path.read_text(), count=1)
    assert found
    path.write_text(text)
    return text[: text.index(new)].count("\n") + 1


def problems(site, **options):
    with pytest.raises(InputError) as caught:
        check_site(site, **{"now": LATER} | options)
    return caught.value.problems


@pytest.mark.parametrize("name", SITES)
def test_builtin_sites_are_valid_for_their_one_day(name):
    start = SITES[name].start
    findings = check_site(SITES[name].path, now=start - timedelta(minutes=1))
    assert findings.spans == ((start, start + timedelta(days=1)),)
    assert not findings.warnings


def test_all_files_are_checked_in_one_pass(site):
    expected = {
        ("site.yaml", edit(site / "site.yaml", "currency", "curency")),
        ("site.yaml", edit(site / "site.yaml", "bus: 13", "bus: 31")),
        ("site.yaml", edit(site / "site.yaml", "wind.yaml", "wnd.yaml")),
        ("bess.yaml", edit(site / "devices/bess.yaml", "min_kwh: 100", "min_kwh: 3200")),
        ("bess.yaml", edit(site / "devices/bess.yaml", "rated_kva: 600", "rated_kva: .nan")),
        ("load2.yaml", edit(site / "devices/load2.yaml", "0.95", "high")),
        ("load2.csv", edit(site / "devices/load2.csv", "585.5", "NaN")),
        ("load3.csv", edit(site / "devices/load3.csv", "616.2", "-616.2")),
    }
    found = problems(site)
    assert {(problem.file.name, problem.line) for problem in found} == expected
    assert len(found) == len(expected)


def test_series_that_have_run_out_are_a_warning_until_a_start_needs_them(site):
    (warning,) = check_site(site, now=LATER).warnings
    assert "2026-08-14T01:00+08:00" in warning.message
    for options in ({"start": START + timedelta(hours=1)}, {"to_plan": True}):
        *files, hint = problems(site, **options)
        assert len(files) == 10
        assert "from 2026-07-15T00:00+08:00" in hint.message


def test_the_series_that_lies_apart_from_the_others_is_blamed(site):
    solar = site / "devices/solar.csv"
    solar.write_text(solar.read_text().replace("2026", "2025"))
    (problem,) = problems(site)
    assert problem.file == solar


def test_a_gap_that_leaves_a_whole_horizon_is_a_warning(site):
    edit(site / "site.yaml", "steps: 24", "steps: 4")
    line = edit(site / "devices/load2.csv", "585.5", "n/a")
    (warning,) = check_site(site, now=START + timedelta(hours=5)).warnings
    assert (warning.file.name, warning.line) == ("load2.csv", line)


def test_a_plan_starts_at_the_next_slot_or_on_the_clock_of_the_site(site):
    assert check_site(site, now=EVE, to_plan=True).start == START
    assert check_site(site, now=LATER, start=START.replace(tzinfo=None)).start == START


@pytest.mark.parametrize("clock", ["2026-03-29T02:30", "2026-10-25T02:30"])
def test_a_start_in_a_clock_change_needs_its_offset(site, clock):
    edit(site / "site.yaml", "Asia/Shanghai", "Europe/Berlin")
    assert "give the offset" in problems(site, start=datetime.fromisoformat(clock))[0].message


def test_device_files_may_be_absent_only_on_request(site):
    for file in site.glob("devices/*"):
        file.unlink()
    assert "--site-only" in problems(site)[-1].message
    assert len(check_site(site, now=EVE, device_files=False).site.devices) == 13


def test_a_device_without_a_file_stops_only_a_plan_in_process(site):
    line = edit(site / "site.yaml", ", settings: devices/bess.yaml}", " }")
    assert [warning.line for warning in check_site(site, now=EVE).warnings] == [line]
    assert [problem.line for problem in problems(site, now=EVE, to_plan=True)] == [line]


@pytest.mark.parametrize("value", ["[1]", "{a: 1}"])
@pytest.mark.parametrize("name", ["site.yaml", "devices/bess.yaml", "devices/pump5.yaml"])
def test_the_wrong_shape_under_any_key_is_a_problem_and_never_a_crash(site, name, value):
    path = site / name
    good = re.sub(r"#.*", "", path.read_text())
    for pattern in (r"(?m)^(\w+):.*(?:\n[- ].*)*", r"\b(\w+): [^{},\n]+"):
        for key, entry in {match[1]: match for match in re.finditer(pattern, good)}.items():
            path.write_text(f"{good[: entry.start()]}{key}: {value}{good[entry.end() :]}")
            assert {problem.file for problem in problems(site)} == {path}
