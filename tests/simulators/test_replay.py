from datetime import timedelta

import pytest
from typer.testing import CliRunner

import ems
from simulators.builtin import SITES
from simulators.cli import app
from simulators.repeating import repeat_site
from simulators.replay import Replay
from tests.sites import MIDNIGHT, write_site

TOWN = {"type": "load", "forecast_kw": 10}


def test_a_short_series_repeats_by_whole_days(tmp_path):
    built_in = SITES["guangdong"]
    site = ems.load_site(repeat_site(built_in.path, tmp_path, built_in.start, 3))
    prices = site.grid.price_per_kwh.over(site.horizon_from(built_in.start + timedelta(days=2, hours=17)))
    assert prices[[0, 7]].tolist() == [0.09044, 0.03211]


def test_devices_that_share_a_series_share_its_copy(tmp_path):
    built_in = SITES["community-20"]
    repeat_site(built_in.path, tmp_path, built_in.start, 1)
    # The prices, the PV's forecast, and the houses' temperature, sun and other load.
    assert len(list(tmp_path.glob("*.csv"))) == 5


def test_each_controller_is_charged_what_its_day_really_cost(tmp_path):
    battery = {
        "type": "battery",
        "capacity_kwh": 20,
        "initial_kwh": 0,
        "max_charge_kw": 5,
        "max_discharge_kw": 5,
    }
    prices = (0.1, 0.2, 0.2, 0.5) * 2
    path = write_site(
        tmp_path, {"town": TOWN, "bess": battery}, steps=4, step_minutes=360, grid={"price_per_kwh": prices}
    )
    replay = Replay(ems.load_site(path), MIDNIGHT, 1, islanded=False, forecast_error=0, seed=0)
    # The load costs 60. The rules move 15 kWh from the cheapest slot to the dearest, and a plan 20.
    assert replay.rule_based().cost == pytest.approx(60 - 15 * 0.4)
    assert replay.negotiated().cost == pytest.approx(60 - 20 * 0.4, abs=0.02)
    assert replay.foresighted({"bess": 0}).cost == pytest.approx(60 - 20 * 0.4, abs=0.02)


def test_an_island_that_cannot_be_balanced_shows_it(tmp_path):
    path = write_site(
        tmp_path, {"town": TOWN, "diesel": {"type": "generator", "max_kw": 8}}, steps=2, step_minutes=720
    )
    replay = Replay(ems.load_site(path), MIDNIGHT, 1, islanded=True, forecast_error=0, seed=0)
    assert replay.rule_based().unbalanced_kwh == pytest.approx(2 * 24)
    assert replay.negotiated().unbalanced_kwh < 0.1


def test_on_long_lines_the_plans_beat_the_rules_and_come_near_to_foresight():
    result = CliRunner().invoke(app, ["replay", "guangdong-long-lines", "--days", "1"])
    rows = [line.replace(",", "").split()[-5:] for line in result.output.splitlines()[-3:]]
    (own, _, _, own_worst, _), (rules, _, _, rules_worst, _), (best, _, violations, _, _) = (
        map(float, row) for row in rows
    )
    assert own == pytest.approx(best, rel=0.01)
    assert own < 0.97 * rules
    assert own_worst < rules_worst
    assert violations == 0
