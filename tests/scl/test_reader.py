import re
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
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
    assert bay.node("Q0XCBR1").initial("Pos.ctlModel") == "sbo-with-enhanced-security"
    assert bay.node("Q1XCBR1").initial("Pos.ctlModel") == "status-only"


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
    assert document.warnings == (("LNodeType gone is missing, so its nodes are empty", 9),)


@pytest.mark.parametrize(
    ("old", "new", "cause", "line"),
    [
        (b"</IED>", b"", "not well-formed XML", 36),
        (b' fc="SP"', b"", "DA lacks the attribute fc", 28),
        (b"</Address>", b'<P type="MMS-Port">70000</P></Address>', "from 1 to 65535", 4),
    ],
)
def test_a_fault_is_named_with_its_line(old, new, cause, line):
    content = relay().replace(old, new)
    with pytest.raises(scl.SclError, match=cause) as caught:
        scl.parse(content)
    assert caught.value.line == min(line, content.count(b"\n") + 1)


@pytest.mark.parametrize(
    ("old", "new", "warning"),
    [
        (b'type="dpc"', b'type="gone"', "line 22: DOType gone is missing"),
        (b'bType="Octet64"', b'bType="Struct" type="origin"', "line 30: DAType origin contains itself"),
        (b'confRev="3"', b'confRev="x"', "line 11: confRev must be a whole number"),
        (b'type="IP"', b'type="IP" xsi:type="tP_IP"', "line 5: Namespace prefix xsi"),
        (b'apName="S1"', b'apName="P1"', "line 7: the address of IED Relay is for an unknown"),
        ("ü".encode(), b"\xfc", "line 7: some characters are not in the file's encoding"),
        (b"<Header", b"\x0c<Header", "line 3: control characters"),
    ],
)
def test_a_deviation_that_does_not_matter_is_a_warning(old, new, warning):
    document = scl.parse(relay().replace(old, new))
    assert [f"line {line}: {text}"[: len(warning)] for text, line in document.warnings] == [warning]
    assert document.ieds[0].address.host == "192.0.2.7"


@pytest.mark.parametrize(
    "content",
    [
        b"\xef\xbb\xbf\r\n" + relay() + b"\0\0",
        relay().decode().encode("utf-16"),
        relay().decode().encode("utf-16-be"),
        relay("utf-16").decode("utf-16").encode(),
        relay("gb2312"),
        relay("windows-1252"),
        relay().replace(b' xmlns="http://www.iec.ch/61850/2003/SCL"', b""),
        re.sub(rb"<(/?)(?=\w)", rb"<\1s:", relay()).replace(b"xmlns=", b"xmlns:s="),
    ],
    ids=lambda content: str(len(content)),
)
def test_the_encoding_and_the_namespace_make_no_difference(content):
    assert scl.parse(content) == scl.parse(relay())


def test_the_address_is_that_of_the_access_point_that_leads_to_the_server():
    points = b'<AccessPoint name="C"/><AccessPoint name="S1"><ServerAt apName="S0"/></AccessPoint>'
    other = b'<ConnectedAP iedName="Relay" apName="C"><Address><P type="IP">192.0.2.8</P></Address>'
    content = (
        relay()
        .replace(b'<AccessPoint name="S1">', points + b'<AccessPoint name="S0">')
        .replace(b"<ConnectedAP", other + b"</ConnectedAP><ConnectedAP")
        .replace(b"</IED>", b'</IED><IED name="Panel"/>')
    )
    served, panel = scl.parse(content).ieds
    assert (served.address.host, panel.address, panel.devices) == ("192.0.2.7", None, ())


def nested_types(levels, width):
    parts = "".join(f'<BDA name="p{index}" bType="Struct" type="t{{1}}"/>' for index in range(width))
    types = "".join(f'<DAType id="t{{0}}">{parts}</DAType>'.format(n, n + 1) for n in range(levels))
    return (
        relay().replace(b'type="origin"', b'type="t0"').replace(b"<EnumType", types.encode() + b"<EnumType")
    )


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: relay(doctype='<!DOCTYPE SCL [<!ENTITY a "x"><!ENTITY b "&a;&a;">]>'), "not expanded"),
        (lambda: relay(note="<a>" * 300 + "</a>" * 300), "limit of 256 levels"),
        (lambda: relay(note="<a/>" * 4_000_000), "4,000,000 tags"),
        (lambda: bytes(100_000_001), "limit of 100 MB"),
        (lambda: nested_types(2000, 1), "limit of 16 types"),
        (lambda: nested_types(12, 10), "limit of 100,000 attributes"),
    ],
)
def test_a_file_beyond_a_limit_is_refused(make, cause):
    with pytest.raises(scl.SclError, match=cause):
        scl.parse(make())


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(st.data())
def test_a_damaged_file_is_read_or_gives_an_scl_error(data):
    pieces = relay().split(b'"')  # so that the damage often falls on a value and leaves the XML whole
    for index in data.draw(st.lists(st.integers(0, len(pieces) - 1), min_size=1, max_size=3)):
        pieces[index] = data.draw(st.sampled_from([b"", b"-1", b"9" * 5000, *pieces]) | st.binary(max_size=4))
    with suppress(scl.SclError):
        assert len(scl.parse(b'"'.join(pieces)).ieds) <= 1


def test_every_vendor_file_gives_all_of_its_parts(public):
    files = sorted((public / "scl").iterdir())
    assert files
    for path in files:
        ieds, tree = scl.parse(path.read_bytes()).ieds, etree.parse(path)
        nodes = [node for ied in ieds for device in ied.devices for node in device.nodes]
        found = {
            "s:IED": len(ieds),
            "s:LDevice/s:LN0 | //s:LDevice/s:LN": len(nodes),
            "s:ReportControl": sum(len(node.report_controls) for node in nodes),
            "s:DataSet/s:FCDA": sum(len(each.members) for node in nodes for each in node.data_sets),
        }
        names = {"s": "http://www.iec.ch/61850/2003/SCL"}
        assert found == {key: tree.xpath(f"count(//{key})", namespaces=names) for key in found}, path.name
