import json

import pytest
from lxml import etree

from ems.cli.scl_show import show
from ems.devices import load_device

INVERTER = """<SCL><IED name="no"><AccessPoint name="S1"><Server><LDevice inst="DER" ldName="Roof">
<LN0 lnClass="LLN0" inst="" lnType="gone"><ReportControl name="brcb" datSet="Power" buffered="true"/></LN0>
<LN lnClass="ZBAT" inst="1" lnType="battery">
  <DOI name="TotW"><SDI name="units"><DAI name="multiplier"><Val>M</Val></DAI></SDI></DOI></LN>
<LN prefix="P" lnClass="FSCH" inst="1" lnType="gone"/></LDevice></Server></AccessPoint></IED>
<DataTypeTemplates><LNodeType id="battery" lnClass="ZBAT">
  <DO name="TotW" type="mv"/><DO name="SocPct" type="mv"/><DO name="WSpt" type="asg"/></LNodeType>
<DOType id="mv" cdc="MV"/><DOType id="asg" cdc="ASG"/></DataTypeTemplates></SCL>"""


@pytest.fixture
def shown(capsys):
    def shown(path):
        show(path, as_json=True)
        return json.loads(capsys.readouterr().out)["ieds"]

    return shown


def pasted(mapping, folder):
    (folder / "device.yaml").write_text(f"type: load\nforecast_kw: 1\n{mapping}")
    return load_device(folder / "device.yaml").ied


def test_json_goes_to_standard_output_and_warnings_to_standard_error(run, tmp_path):
    (tmp_path / "roof.icd").write_text(INVERTER)
    result = run("ems scl show roof.icd --json")
    (ied,) = json.loads(result.stdout)["ieds"]
    assert (ied["name"], ied["address"], ied["schedules"]) == ("no", None, ["Roof/PFSCH1"])
    assert (ied["state_of_charge"], ied["setpoints"]) == (["Roof/ZBAT1.SocPct"], ["Roof/ZBAT1.WSpt"])
    assert result.stderr.startswith("roof.icd:2: warning: LNodeType gone is missing")
    mapping = pasted(ied["mappings"]["Roof"], tmp_path)
    assert (mapping.name, mapping.power.scale, mapping.setpoint.ref) == ("no", 1000, "DER/ZBAT1.WSpt")


def test_a_bad_file_is_named_with_its_line(run, tmp_path):
    (tmp_path / "roof.icd").write_text(INVERTER.replace("</LN0>", ""))
    assert run("ems scl show roof.icd", status=2).stderr.startswith("roof.icd:5: not well-formed XML")


def test_vendor_files_give_their_schedules_and_mappings_that_load(public, shown, tmp_path):
    loaded = 0
    for path in (public / "scl").iterdir():
        ieds = shown(path)
        nodes = etree.parse(path).xpath("//*[local-name()='LN'][@lnClass='DSCH' or @lnClass='FSCH']")
        assert sum(len(ied["schedules"]) for ied in ieds) == len(nodes), path.name
        for ied in ieds:
            for mapping in ied["mappings"].values():
                assert pasted(mapping, tmp_path).name == ied["name"]
                loaded += 1
    assert loaded > 10
