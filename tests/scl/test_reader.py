import pytest
from lxml import etree

import scl

EDITION_1 = """<?xml version="1.0" encoding="{encoding}"?>{doctype}
<SCL xmlns="http://www.iec.ch/61850/2003/SCL">
  <Header id="mill"/>
  <Communication><SubNetwork name="W1"><ConnectedAP iedName="Relay" apName="S1">
    <Address><P type="IP"> 192.0.2.7 </P></Address>
  </ConnectedAP></SubNetwork></Communication>
  <IED name="Relay" desc="Mühle"><AccessPoint name="S1"><Server><LDevice inst="Bay">
    <Private type="note">{note}</Private>
    <LN0 lnClass="LLN0" inst="" lnType="zero">
      <DataSet name="State"><FCDA prefix="Q0" lnClass="XCBR" lnInst="1" doName="Pos" fc="ST"/></DataSet>
      <ReportControl name="brcb" datSet="State" confRev="3" buffered="true">
        <TrgOps dchg="true"/><OptFields seqNum="1"/><RptEnabled max="2"/>
      </ReportControl>
    </LN0>
    <LN prefix="Q0" lnClass="XCBR" inst="1" lnType="breaker">
      <DOI name="Pos"><DAI name="ctlModel"><Val>sbo-with-enhanced-security</Val></DAI></DOI>
    </LN>
    <LN prefix="Q1" lnClass="XCBR" inst="1" lnType="breaker"/>
  </LDevice></Server></AccessPoint></IED>
  <DataTypeTemplates>
    <LNodeType id="zero" lnClass="LLN0"/>
    <LNodeType id="breaker" lnClass="XCBR"><DO name="Pos" type="dpc"/></LNodeType>
    <DOType id="dpc" cdc="DPC">
      <DA name="stVal" bType="Dbpos" fc="ST" dchg="true"/>
      <DA name="origin" bType="Struct" type="origin" fc="ST"/>
      <DA name="ctlModel" bType="Enum" type="models" fc="CF"><Val>status-only</Val></DA>
      <DA name="maxPts" bType="INT16U" fc="CF"><Val>50</Val></DA>
      <DA name="curve" bType="FLOAT32" fc="SP" count="maxPts"/>
    </DOType>
    <DAType id="origin"><BDA name="orIdent" bType="Octet64"/></DAType>
    <EnumType id="models">
      <EnumVal ord="0">status-only</EnumVal><EnumVal ord="4">sbo-with-enhanced-security</EnumVal>
    </EnumType>
  </DataTypeTemplates>
</SCL>"""


def relay(encoding="utf-8", doctype="", note=""):
    return EDITION_1.format(encoding=encoding, doctype=doctype, note=note).encode(encoding)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "iso-8859-1"])
def test_an_ied_is_read_with_its_address_and_the_standard_port(encoding):
    (ied,) = scl.parse(relay(encoding)).ieds
    assert (ied.name, ied.description, str(ied.address)) == ("Relay", "Mühle", "192.0.2.7:102")
    assert ied.domain(ied.devices[0]) == "RelayBay"


def test_attributes_take_their_constraint_type_and_length_from_the_templates():
    bay = scl.parse(relay()).ieds[0].device("Bay")
    part = bay.attribute("Q0XCBR1.Pos.origin.orIdent")
    assert (part.fc, part.basic_type) == ("ST", "Octet64")
    assert bay.attribute("Q0XCBR1.Pos.curve").count == 50


def test_an_instance_value_overrides_the_value_of_the_type():
    bay = scl.parse(relay()).ieds[0].device("Bay")
    assert bay.node("Q0XCBR1").control_model("Pos") == "sbo-with-enhanced-security"
    assert bay.node("Q1XCBR1").control_model("Pos") == "status-only"


def test_report_blocks_take_the_schemas_defaults():
    lln0 = scl.parse(relay()).ieds[0].device("Bay").node("LLN0")
    (control,) = lln0.report_controls
    assert control.instances == ("brcb01", "brcb02")
    assert (control.triggers, control.fields) == ({"dchg", "gi"}, {"seqNum", "bufOvfl"})
    assert lln0.data_sets[0].members[0].path == "Q0XCBR1.Pos"


def test_what_is_written_reads_back_the_same():
    document = scl.parse(relay(note="kept"))
    assert scl.parse(scl.serialise(document)) == document


def test_an_external_entity_is_not_resolved(tmp_path):
    (tmp_path / "other.txt").write_text("other file")
    doctype = f'<!DOCTYPE SCL [<!ENTITY other SYSTEM "{(tmp_path / "other.txt").as_uri()}">]>'
    assert scl.parse(relay(doctype=doctype, note="&other;")).ieds[0].devices[0].private == {"note": ""}


def test_a_missing_node_type_is_a_warning():
    document = scl.parse(relay().replace(b'lnType="zero"', b'lnType="gone"'))
    assert document.warnings == ("line 9: LNodeType gone is missing, so its nodes are empty",)


@pytest.mark.parametrize(
    ("old", "new", "cause", "line"),
    [
        (b"</IED>", b"", "not well-formed XML", 36),
        (b'type="dpc"', b'type="gone"', "DOType gone is not in", 22),
        (b'bType="Octet64"', b'bType="Struct" type="origin"', "contains itself", 30),
        (b'confRev="3"', b'confRev="x"', "confRev must be a whole number", 11),
        (b"</Address>", b'<P type="MMS-Port">70000</P></Address>', "from 1 to 65535", 4),
    ],
)
def test_a_fault_is_named_with_its_line(old, new, cause, line):
    content = relay().replace(old, new)
    with pytest.raises(scl.SclError, match=cause) as caught:
        scl.parse(content)
    assert caught.value.line == min(line, content.count(b"\n") + 1)


def test_every_vendor_file_gives_all_of_its_nodes(public):
    files = sorted((public / "scl").iterdir())
    assert files
    for path in files:
        nodes = etree.parse(path).xpath("//*[local-name()='LDevice']/*[starts-with(local-name(), 'LN')]")
        ieds = scl.parse(path.read_bytes()).ieds
        assert sum(len(device.nodes) for ied in ieds for device in ied.devices) == len(nodes), path.name
