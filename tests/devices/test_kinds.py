"""Each kind's limits and costs, on cases small enough to work on paper."""

from datetime import timedelta

import pytest
from pytest import approx  # noqa: PT013

import ems
from tests.sites import MIDNIGHT, plan_small

pytestmark = pytest.mark.parametrize("method", ["admm", "central", "ac"])

BATTERY = {
    "type": "battery",
    "capacity_kwh": 10,
    "initial_kwh": 0,
    "max_charge_kw": 8,
    "max_discharge_kw": 20,
}
PUMP = {"type": "deferrable", "max_kw": 10, "from": "01:00", "until": "04:00", "min_kwh": 15, "max_kwh": 25}


@pytest.fixture
def alone(tmp_path, method):
    def plan(device, prices, **keys):
        grid = {"price_per_kwh": prices}
        return plan_small(tmp_path, {"it": device}, steps=len(prices), grid=grid, method=method, **keys)

    return plan


def power(plan):
    return approx(plan.devices["it"].p_kw.tolist(), abs=0.03)


def test_a_generator_runs_up_to_where_its_marginal_cost_meets_the_price(alone):
    diesel = {"type": "generator", "max_kw": 100, "cost_per_kwh": 0.1, "cost_per_kw2h": 0.001}
    plan = alone(diesel, (0.05, 0.2, 0.9))
    assert power(plan) == [0, -50, -100]
    assert plan.total_cost == approx((2.5 + 5 - 10) + (10 + 10 - 90), abs=0.01)


def test_a_generator_starts_early_to_ramp_up_for_a_peak(alone):
    diesel = {"type": "generator", "max_kw": 100, "cost_per_kwh": 0.1, "ramp_kw_per_h": 60}
    assert power(alone(diesel, (0.05, 0.05, 1), step_minutes=30)) == [-40, -70, -100]


def test_a_battery_loses_charge_while_it_waits_and_keeps_its_final_minimum(alone):
    plan = alone(BATTERY | {"retention_per_h": 0.5, "final_min_kwh": 1}, (0.1, 1))
    assert power(plan) == [8, -3]
    assert plan.devices["it"].stored_kwh == approx([8, 1], abs=0.03)


def test_wear_prices_power_and_reversal(alone):
    # Cycling x kW earns 0.5·x and costs (2·0.02 + 0.01)·x², so x = 5.
    plan = alone(BATTERY | {"wear": {"power": 0.02, "reversal": 0.01}}, (0.1, 0.6))
    assert power(plan) == [5, -5]
    assert plan.total_cost == approx(-1.25, abs=0.005)


def test_wear_prices_deep_discharge(alone):
    # Selling stops where 2·0.1·(5 − E) = 0.4.
    worn = BATTERY | {"initial_kwh": 10, "wear": {"depth": 0.1, "depth_below": 0.5}}
    assert power(alone(worn, (0.4,))) == [-7]


def test_a_battery_that_cannot_reach_its_target_charges_flat_out_and_says_so(alone):
    plan = alone(BATTERY | {"max_charge_kw": 2, "final_min_kwh": 9}, (0.1, 0.5))
    assert power(plan) == [2, 2]
    assert plan.status == "degraded"
    assert "5.0 kWh short of final_min_kwh" in plan.warnings[0]


@pytest.mark.parametrize(("curtailable", "expected"), [(True, [-30, 0]), (False, [-30, -30])])
def test_a_source_is_curtailed_at_a_negative_price_if_it_may_be(alone, curtailable, expected):
    assert (
        power(alone({"type": "pv", "forecast_kw": 30, "curtailable": curtailable}, (0.1, -0.1))) == expected
    )


def test_a_load_sheds_until_it_hurts_as_much_as_the_price_or_it_may_shed_no_more(alone):
    load = {"forecast_kw": 100, "power_factor": 0.8, "max_shed_fraction": 0.3, "shed_cost_per_kw2h": 0.01}
    plan = alone({"type": "load", **load}, (0.2, 1))
    assert power(plan) == [90, 70]
    assert plan.devices["it"].q_kvar == approx([67.5, 52.5], abs=0.03)


@pytest.mark.parametrize(("worth", "expected"), [(0, [0, 5, 10, 0, 0]), (1, [0, 10, 10, 5, 0])])
def test_a_deferrable_load_takes_the_cheapest_slots_of_its_window(alone, worth, expected):
    assert power(alone(PUMP | {"unserved_cost_per_kwh": worth}, (0.01, 0.3, 0.2, 0.4, 0.01))) == expected


def test_a_deferrable_load_gets_its_energy_on_each_day(alone):
    prices = tuple(0.1 + 0.01 * hour for hour in range(48))
    assert alone(PUMP, prices).devices["it"].p_kw.reshape(2, 24).sum(axis=1) == approx([15, 15], abs=0.03)


def test_an_overnight_window_cut_by_both_ends_of_the_day_counts_once(alone):
    prices = tuple(0.5 - 0.01 * hour for hour in range(24))
    assert power(alone(PUMP | {"from": "22:00", "until": "06:00"}, prices)) == [0] * 22 + [5, 10]


def test_a_window_that_closes_inside_a_slot_gives_part_of_that_slot(alone):
    assert power(alone(PUMP | {"until": "02:30"}, (0.1, 0.1, 0.1))) == [0, 10, 5]


def test_a_horizon_outside_the_window_asks_for_nothing(tmp_path, method):
    plan = plan_small(tmp_path, {"it": PUMP}, steps=2, method=method, start=MIDNIGHT + timedelta(hours=8))
    assert power(plan) == [0, 0]


def test_an_hour_costs_the_same_in_one_slot_as_in_four(alone):
    load = {"type": "load", "forecast_kw": 100, "max_shed_fraction": 0.5, "shed_cost_per_kw2h": 0.01}
    assert alone(load, (0.2,) * 4, step_minutes=15).total_cost == approx(0.2 * 90 + 1, abs=0.005)


@pytest.mark.parametrize(
    ("device", "message"),
    [
        (BATTERY | {"min_kwh": 11}, r"min_kwh \(11\) is above capacity_kwh \(10\)"),
        (BATTERY | {"wear": {"reversal": 1}}, r"reversal \(1\) is above power \(0\)"),
        (PUMP | {"min_kwh": 31, "max_kwh": 40}, "above the 30 kWh that max_kw"),
    ],
)
def test_contradictory_limits_are_refused(alone, device, message):
    with pytest.raises(ems.InputError, match=message):
        alone(device, (0.1,))
