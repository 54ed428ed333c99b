import shlex
import subprocess
import sys
from datetime import datetime
from itertools import pairwise
from pathlib import Path

import pytest
from typer.testing import CliRunner

from ems.cli import app

PUBLIC = Path(__file__).parents[3] / "shared" / "public"


def run(*arguments):
    command = [sys.executable, "-m", "ems", "series", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def test_values_go_to_standard_output_and_notes_to_standard_error(tmp_path):
    (tmp_path / "f.csv").write_text("Zeit;Preis\n15.07.2026 01:00;2,5\n15.07.2026 00:00;-1\n")
    done = run(tmp_path / "f.csv", "--timezone", "Europe/Berlin")
    assert done.stdout == "time,value\n2026-07-14T22:00:00+00:00,-1.0\n2026-07-14T23:00:00+00:00,2.5\n"
    assert "decimal comma" in done.stderr


def test_conflicting_rows_exit_with_2_and_print_no_values(tmp_path):
    (tmp_path / "f.csv").write_text(
        "time,kw\n2026-07-15T00:00Z,1\n2026-07-15T01:00Z,1\n2026-07-15T00:00Z,2\n"
    )
    done = run(tmp_path / "f.csv")
    assert (done.returncode, done.stdout) == (2, "")
    assert "f.csv:4: kw: line 2 has the same time" in done.stderr


# The file with its options, its number of values, its breaks, and values copied from the raw file.
DOWNLOADS = [
    ("prices/entsoe_FR_2020.csv", 8784, 0,
     {"2020-03-29T00:00": 11.05, "2020-03-29T01:00": 6.6, "2020-10-25T00:00": 0.15,
      "2020-10-25T01:00": 0.09}),
    ("prices/smard_2024_hourly.csv --column deutschland --timezone Europe/Berlin", 8784, 0,
     {"2024-03-31T00:00": 66.71, "2024-03-31T01:00": 64.98, "2024-10-27T00:00": 82.23,
      "2024-10-27T01:00": 80.43}),
    ("prices/nyiso_20171105damlbmp_zone.csv --column LBMP --where Name=N.Y.C. --timezone America/New_York",
      25, 0,
     {"2017-11-05T05:00": 19.38, "2017-11-05T06:00": 20.87}),
    ("prices/aemo_PRICE_AND_DEMAND_202410_TAS1.csv --column RRP --timezone Australia/Brisbane", 8928, 0,
     {"2024-09-30T14:00": 0.17, "2024-10-31T13:55": 120.3}),
    ("prices/caiso_PRC_LMP_DAM_2019-03.csv --column MW --where NODE=NP15SLAK_5_N001 --where LMP_TYPE=LMP",
      743, 0,
     {"2019-03-01T17:00": 41.57641, "2019-03-10T09:00": 49.06443, "2019-03-10T10:00": 37.9554}),
    ("profiles/pv_wind_smard_DE_2024_15min_cut.csv --column 'wind onshore' --timezone Europe/Berlin", 4032, 1,
     {"2024-03-17T23:00": 3188, "2024-11-03T22:45": 1283}),
    ("profiles/load_doe_hospital_SanFrancisco.csv --first-time 2026-01-01T00:00-08:00 --step-minutes 60",
      8760, 0,
     {"2026-01-01T08:00": 778.0079691, "2027-01-01T07:00": 815.5885836}),
    ("profiles/weather_Amsterdam_IWEC.epw --column temp_air --year 2026", 8760, 0, {"2026-12-31T22:00": 5.5}),
    ("profiles/weather_tmy3_723170_Greensboro.csv --column dry-bulb --year 2028", 8784, 0,
     {"2028-01-01T05:00": 10, "2029-01-01T04:00": 2.2}),
]  # fmt: skip


@pytest.mark.skipif(not PUBLIC.is_dir(), reason="the public downloads are not here")
@pytest.mark.parametrize(
    ("line", "count", "breaks", "expected"), DOWNLOADS, ids=[d[0][:22] for d in DOWNLOADS]
)
def test_a_public_download_is_read_as_it_is(line, count, breaks, expected):
    file, *options = shlex.split(line)
    result = CliRunner().invoke(app, ["series", str(PUBLIC / file), *options], catch_exceptions=False)
    rows = dict(row.split(",") for row in result.stdout.splitlines()[1:])
    steps = [later - earlier for earlier, later in pairwise(map(datetime.fromisoformat, rows))]
    assert (len(rows), sum(step != steps[0] for step in steps)) == (count, breaks)
    assert {time: float(rows[f"{time}:00+00:00"]) for time in expected} == expected
