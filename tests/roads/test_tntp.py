"""TNTP files, in the forms in which they are published."""

import pytest
from pytest import approx

from rbsm_opt import InputError
from rbsm_opt.roads import read_tntp

# Braess's paradox: two roads of 45 minutes, two of a minute for each 100 cars, and a free link between them.
LINKS = """<NUMBER OF ZONES> 2
<NUMBER OF NODES> 4
<FIRST THRU NODE> 3
<NUMBER OF LINKS> 5
<ORIGINAL HEADER>~ Tail Head ;
<END OF METADATA>

~ init_node term_node capacity length free_flow_time b power speed toll link_type ;
1 3 100 0 1e-9 1e9 1 0 0 1 ;
1 4 1 0 45 0 0 0 0 1 ;
3 2 1 0 22.5 1 0 0 0 1 ;
3 4 1 2 0 0.15 4 0 5 1 ;
4 2 100 0 1e-9 1e9 1 0 0 1 ;
"""
TRIPS = """<NUMBER OF ZONES> 2
<TOTAL OD FLOW> 4007.0
<END OF METADATA>

Origin 1
  1 : 7.0;  2 : 4000.0;
Origin 2
"""


@pytest.fixture
def read(tmp_path):
    def read(old="", new="", **options):
        for name, text in ("net", LINKS), ("trips", TRIPS):
            (tmp_path / name).write_text(text.replace(old, new), encoding="utf-8", newline="")
        return read_tntp(tmp_path / "net", tmp_path / "trips", **options)

    return read


@pytest.mark.parametrize(
    "change",
    [
        (),
        (";", ""),
        (" ;", ";"),
        (" : ", ":"),
        (" ", "\t "),
        ("\n", "\r\n"),
        ("\n", " ~ a comment: 1 2;\n"),
        ("<NUMBER OF ZONES>", "\ufeff<Number of zones>"),
        ("<END OF METADATA>", ""),
        ("Origin 1\n", "ORIGIN 1"),
        (" 0 0 1 ;", ""),
    ],
)
def test_everyone_takes_braess_s_link(read, change):
    flows = read(*change).assign(1e-10).flows
    assert list(flows.flow) == approx([4000, 0, 0, 4000, 4000])
    assert list(flows.minutes) == approx([40, 45, 45, 0, 40])


@pytest.mark.parametrize(
    ("change", "options"),
    [
        ((), {"per_length": 7.5}),
        ((), {"per_toll": 3}),
        (("<END", "<TOLL FACTOR> 1\n<DISTANCE FACTOR> 5\n<END"), {}),
        (("<END", "<TOLL FACTOR> 9\n<END"), {"per_toll": 3}),
    ],
)
def test_a_charge_of_15_minutes_halves_its_flow(read, change, options):
    assert list(read(*change, **options).assign().flows.flow) == approx([3000, 1000, 1000, 2000, 3000])


def test_no_traffic_passes_a_node_below_the_first_through_node(read):
    assert list(read("NODE> 3", "NODE> 4").assign().flows.flow) == approx([0, 4000, 0, 0, 4000])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1 4 1 0", "1 9 1 0", "net, line 10: unknown node 9"),
        ("1 4 1 0", "1 4 0 0", "net, line 10: capacity is 0"),
        (" 45 ", " -45 ", "net, line 10: minutes is '-45'"),
        ("22.5", "22,5", "net, line 11: minutes is '22,5'"),
        (" 45 0 0 0 0 1", "", "net, line 10: a link needs"),
        ("LINKS> 5", "LINKS> 6", "5 links were found"),
        ("<NUMBER OF NODES> 4", "", "no line <NUMBER OF NODES>"),
        ("Origin 2", "Origin 2\n1 : 5", "zone '1' cannot be reached from zone '2'"),
        ("Origin 2", "Origin 3", "trips, line 7: unknown zone 3"),
        ("Origin 2", "2 : 1", "from 1 to 2 are given twice"),
        ("Origin 1", "", "trips, line 6: expected 'Origin 1'"),
        pytest.param(TRIPS, "", "there are no trips", id="empty"),
        ("2 : 4000.0;", "", "add up to 7"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read(old, new)


def test_a_negative_cost_and_a_missing_file_are_refused(read, tmp_path):
    with pytest.raises(InputError, match="link '4' needs a cost of at least 0"):
        read(per_length=-1)
    with pytest.raises(InputError, match="cannot be read"):
        read_tntp(tmp_path / "none", tmp_path / "none")
