import pytest

import ems
from ems.errors import InputError
from ems.site import limits
from ems.site.document import read_document
from ems.site.series_file import Options, read_series
from tests.sites import write_site

MULTIPLIED = "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(12))
CHAINED = "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(40))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        pytest.param(MULTIPLIED, "aliases written out; the limit is 1,000,000", id="expansion"),
        pytest.param(CHAINED, "nested too deeply; the limit is 32", id="nesting by aliases"),
        pytest.param("a: &a x\nb: [" + "*a," * 50_001 + "]", "aliases; the limit is 50,000", id="aliases"),
    ],
)
def test_yaml_beyond_a_limit_is_refused(tmp_path, text, expected):
    (tmp_path / "f").write_text(text)
    with pytest.raises(InputError, match=expected):
        read_document(tmp_path / "f")


@pytest.mark.parametrize(("read", "mib"), [(read_document, 16), (lambda f: read_series(f, Options()), 128)])
def test_a_file_beyond_its_size_is_refused(tmp_path, read, mib):
    with (tmp_path / "f").open("wb") as file:
        file.truncate(mib * 2**20 + 1)
    with pytest.raises(InputError, match=f"limit of {mib} MiB"):
        read(tmp_path / "f")


@pytest.mark.parametrize("limit", ["DEVICES", "BUSES"])
def test_a_site_beyond_a_limit_is_refused(tmp_path, monkeypatch, limit):
    line = {"from": "a", "to": "b", "r_ohm": 1, "x_ohm": 1}
    site = write_site(tmp_path, {"pv": {"type": "pv"}}, steps=4, network={"lines": [line]})
    monkeypatch.setattr(limits, limit, 0)
    with pytest.raises(InputError, match="the limit is 0"):
        ems.load_site(site)
