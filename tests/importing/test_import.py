import numpy as np
import pandapower
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

import ems
from ems.cli import app
from ems.importing import read_feeder
from tests.sites import MIDNIGHT

CASE = """function mpc = tiny
mpc.version = '2';   % ohms and kW, converted below
mpc.baseMVA = 10;
mpc.bus = [
  1 3 0   0 0 0   1 1 0 0.4 1 1   1;
  2 1 40  0 0 0.1 1 1 0 0.4 1 1.1 0.9
  3 1 9   3 0 0   1 1 0 0.4 1 1.1 0.9;
];
mpc.gen = [1, 0, 0, 9, -9, 1, 100, 1, 9, 0];
mpc.branch = [
  1 2 0.19 0 0 0 0 0 0 0 1 -360 360;
  2 3 0.1  0 0 0 0 0 0 0 0 -360 360;
];
mpc.gencost = [2 0 0 2 50 0];
[F_BUS, T_BUS, ...
    BR_R, BR_X] = idx_brch;
ohm = (mpc.bus(1, BASE_KV) * 1e3)^2 / (mpc.baseMVA * 1e6);
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / ohm;
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) ./ 1e3;
"""


def imported(file, folder, *options):
    result = CliRunner().invoke(
        app, ["import", str(file), "--out", str(folder), *options], catch_exceptions=False
    )
    return ems.load_site(folder), result.output


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-16", "\r\n")])
def test_a_case_is_converted_by_its_own_last_lines(tmp_path, encoding, newline):
    (tmp_path / "tiny.m").write_text(CASE, encoding, newline=newline)
    site, output = imported(tmp_path / "tiny.m", tmp_path / "site")
    plan = ems.plan(site, start=MIDNIGHT)
    # V·(1 − V) = 40 kW · 0.19 ohm / (400 V)² gives 0.95 pu, and the grid gives 40 / 0.95 kW.
    assert plan.buses["2"].voltage_pu[0] == pytest.approx(0.95)
    assert plan.grid_cost == pytest.approx(24 * 0.05 * 40 / 0.95)
    for note in ("from 2 to 3 is open", "shunt at bus 2", "left out, with their devices: [3]"):
        assert note in " ".join(output.split())


def test_a_statement_that_is_not_understood_is_never_skipped(tmp_path):
    (tmp_path / "tiny.m").write_text(CASE + "mpc = scale_load(2, mpc);\n")
    with pytest.raises(ems.InputError, match=r"tiny.m:20: cannot follow 'mpc = scale_load"):
        read_feeder(tmp_path / "tiny.m")


def test_nothing_is_overwritten(tmp_path):
    (tmp_path / "tiny.m").write_text(CASE)
    with pytest.raises(ems.InputError, match="is not empty"):
        read_feeder(tmp_path / "tiny.m").write(tmp_path, "UTC")


def test_the_working_directory_takes_the_site_if_it_is_empty(tmp_path, monkeypatch):
    (tmp_path / "tiny.m").write_text(CASE)
    (tmp_path / "site").mkdir()
    monkeypatch.chdir(tmp_path / "site")
    assert imported("../tiny.m", ".")[0].buses == ("1", "2")
    assert sorted(path.name for path in (tmp_path / "site").iterdir()) == ["devices", "site.yaml"]


def test_a_misspelt_zone_is_refused_before_anything_is_written(tmp_path):
    (tmp_path / "tiny.m").write_text(CASE)
    with pytest.raises(ems.InputError, match=r"^--timezone: .* did you mean 'Europe/Madrid'"):
        imported(tmp_path / "tiny.m", tmp_path / "site", "--timezone", "Europe/Madird")
    assert not (tmp_path / "site").exists()


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"", "f: expected a MATPOWER case"),
        (b"time,kw\n", "f: expected a MATPOWER case"),
        (b"MATLAB 5.0 MAT-file\0\1IM", "f: expected a MATPOWER case"),
        (b'{\n"_object": {},\n}', "f:[23]: not valid JSON"),
        (b"mpc.version = '2';", "f: not a whole MATPOWER case: 'baseMVA' is missing"),
    ],
)
def test_a_file_of_another_kind_is_told_what_is_expected(tmp_path, content, expected):
    (tmp_path / "f").write_bytes(content)
    with pytest.raises(ems.InputError, match=expected):
        read_feeder(tmp_path / "f")


def test_a_vast_rating_keeps_its_impedance_and_its_limit(tmp_path):
    (tmp_path / "tiny.m").write_text(CASE + "mpc.branch(1, [RATE_A TAP]) = [9900 0.98];\n")
    (unit,) = imported(tmp_path / "tiny.m", tmp_path / "site")[0].network.transformers
    assert unit.uk_percent / 100 * 400**2 / (1000 * unit.rated_kva) == pytest.approx(0.19)
    assert unit.rated_kva * unit.max_loading_percent / 100 == pytest.approx(9.9e6)


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(st.integers(0, len(CASE)), st.integers(0, 30), st.text("[]();=%'.:-0123e \n{}mpc", max_size=5))
def test_a_damaged_case_gives_a_site_or_a_clear_error(tmp_path_factory, at, cut, text):
    path = tmp_path_factory.getbasetemp() / "damaged.m"
    path.write_text(CASE[:at] + text + CASE[at + cut :])
    try:
        outcome = read_feeder(path).grids
    except ems.InputError as error:
        outcome = error.problems[0].file == path
    assert outcome


def test_a_pandapower_network_keeps_its_power_flow(tmp_path):
    net = pandapower.create_empty_network(name="a/b: ü")
    high, *low = (pandapower.create_bus(net, kv) for kv in (20, 0.4, 0.4, 0.4, 0.4))
    pandapower.create_ext_grid(net, high, 1.02)
    tap = {
        "tap_side": "lv",
        "tap_neutral": 0,
        "tap_pos": 1,
        "tap_step_percent": 2.5,
        "tap_changer_type": "Ratio",
    }
    pandapower.create_transformer_from_parameters(net, high, low[0], 0.4, 21, 0.41, 1.2, 4, 0, 0, 150, **tap)
    for start, end, parallel in ((0, 1, 2), (1, 2, 1), (0, 2, 1)):
        line = pandapower.create_line(net, low[start], low[end], 0.2, "NAYY 4x150 SE", parallel=parallel)
    pandapower.create_switch(net, low[2], line, "l", closed=False)
    pandapower.create_switch(net, low[2], low[3], "b")
    pandapower.create_load(net, low[3], 0.08, 0.02, scaling=0.9)
    pandapower.create_sgen(net, low[1], 0.03)
    pandapower.create_shunt(net, low[1], 0)
    pandapower.to_json(net, str(tmp_path / "net.json"))
    pandapower.runpp(net, numba=False)

    site, output = imported(tmp_path / "net.json", tmp_path / "site")
    plan = ems.plan(site, start=MIDNIGHT)
    np.testing.assert_allclose(
        [plan.buses[str(bus)].voltage_pu[0] for bus in range(5)], net.res_bus.vm_pu, atol=1e-6
    )
    assert plan.grid.p_kw[0] == pytest.approx(1000 * net.res_ext_grid.p_mw[0], rel=1e-5)
    assert "line 2 has an open switch" in output
    assert "shunt is left out" in output


def test_generators_and_storage_become_devices(tmp_path):
    net = pandapower.create_empty_network()
    bus = pandapower.create_bus(net, 0.4)
    pandapower.create_poly_cost(net, pandapower.create_ext_grid(net, bus), "ext_grid", 100)
    unit = pandapower.create_gen(net, bus, 0, max_p_mw=0.5, min_q_mvar=-0.1, max_q_mvar=0.2)
    pandapower.create_poly_cost(net, unit, "gen", 60, cp2_eur_per_mw2=100)
    pandapower.create_storage(net, bus, 0.01, 0.04, soc_percent=25)
    pandapower.create_storage(net, bus, 0.01, np.nan)
    pandapower.to_json(net, str(tmp_path / "net.json"))
    site, output = imported(tmp_path / "net.json", tmp_path / "site")
    assert "storage1 is left out, since it has no max_e_mwh" in output
    plan = ems.plan(site, start=MIDNIGHT)
    assert plan.devices["gen0"].p_kw == pytest.approx(-200, abs=0.5)  # 60 + 2·100·MW = 100
    assert plan.devices["storage0"].stored_kwh[-1] == pytest.approx(10, abs=0.1)


@pytest.mark.parametrize(
    ("case", "losses_kw", "lowest_pu"),
    [("case33bw", 202.7, 0.913), ("case69", 225.0, 0.909), ("case141", 632.7, 0.928)],
)
def test_the_public_feeders_show_their_known_losses(public, tmp_path, case, losses_kw, lowest_pu):
    plan = ems.plan(imported(public / f"feeders/{case}.m", tmp_path / "site")[0], start=MIDNIGHT)
    assert plan.losses_kw[0] == pytest.approx(losses_kw, abs=0.05)
    assert min(bus.voltage_pu[0] for bus in plan.buses.values()) == pytest.approx(lowest_pu, abs=5e-4)
