import re
from dataclasses import replace

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from lxml import etree

import scl
from scl import legal_names


def test_a_legal_name_is_kept():
    names = ["bess", "Diesel_2", "x" * 64]
    assert legal_names(names) == {name: name for name in names}


def test_a_mapped_name_stays_readable_and_does_not_depend_on_the_others():
    alone = legal_names(["Café pump"])["Café pump"]
    assert alone.startswith("Cafe_pump_")
    assert legal_names(["Cafe pump", "Café pump", "储能"])["Café pump"] == alone


def test_a_name_that_looks_like_a_mapped_one_keeps_it():
    mapped = legal_names(["a b"])["a b"]
    both = legal_names(["a b", mapped])
    assert both[mapped] == mapped != both["a b"]


@settings(derandomize=True, database=None, deadline=None, max_examples=50)
@given(st.sets(st.text(min_size=1) | st.text("aA_1", min_size=1, max_size=3)))
def test_any_names_become_legal_and_distinct_in_any_case(names):
    names |= {"None", "bess", "BESS", "x" * 65, "x" * 66, "9", "储能", "光伏"}
    mapped = legal_names(names).values()
    assert len({name.lower() for name in mapped}) == len(names)
    assert all(re.fullmatch("[A-Za-z][0-9A-Za-z_]{0,63}", name) and name != "None" for name in mapped)


@settings(derandomize=True, database=None, deadline=None, max_examples=8, suppress_health_check=HealthCheck)
@given(st.sets(st.text("aAé储 <&\"'>]_1", min_size=1, max_size=80), max_size=3))
def test_any_names_give_valid_scl_in_which_they_stay_text(public, names):
    names = sorted(names | {"</IED><IED name='x'>", "储能 1"})
    legal, template = legal_names(names), scl.breaker_template()
    ieds = tuple(replace(template, name=legal[name], description=name) for name in names)
    content = scl.serialise(scl.Document("site", ieds))
    etree.XMLSchema(file=public / "scl-schema" / "SCL.xsd").assertValid(etree.fromstring(content))
    assert [ied.description for ied in scl.parse(content).ieds] == names
