"""Scenario and arrivals files as people save them."""

from itertools import pairwise

import pytest

from macstack import InputError, Scenario
from macstack.scenario.arrivals import MAX_BYTES, Recorded
from macstack.scenario.traffic import generate

CLEAN = "slot,node\n0,1\n3,2\n3,2\n1200,1\n"


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("1200", "# a remark\n1.200000e+03").encode(),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace(",", ";").encode(),
        CLEAN.replace(",", "\t").encode(),
        CLEAN.upper().replace(",", " , ").encode(),
        CLEAN.replace("\n", "\n\n,\n").encode(),
        ("Messung März\n\n" + CLEAN).encode("cp1252"),
        b"sep=;\nnote;Node;Slot\nlast;1;1 200\n;2;3,0\n;2;3\n;1;0",
        b'"slot","node"\n"0","1"\n3.0,2\n3,2\n"1,200",1\n',
    ],
)
def test_arrivals_read_like_clean_ones(tmp_path, saved):
    (tmp_path / "a.csv").write_bytes(saved)
    assert list(Recorded(tmp_path / "a.csv", 2)) == [(0, 1), (3, 2), (3, 2), (1200, 1)]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("slot,node\n1,1\n2,9\n", "line 3: there is no node 9"),
        ("slot,node\n-1,1\n", "line 2: slot must be"),
        ("slot,node\n1.5,1\n", "line 2: slot must be"),
        ("slot;node\n1.200;1\n", "line 2: .* thousands or a fraction"),
        ("slot,node\n1,200,1\n", "line 2: the row has 3 cells"),
        ("slot,node\n#N/A,1\n", "line 2: slot must be"),
        ("slot,node\n1.2E+03,1\n", "line 2: slot must be"),
        ("slot,node\n5\n", "line 2: node must be"),
        ("time,node\n1,1\n", "no header"),
        ("PK\3\4", "workbook"),
    ],
)
def test_a_bad_row_is_named(tmp_path, text, words):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        Recorded(tmp_path / "a.csv", 2)


def test_a_file_past_the_limit_is_refused(tmp_path):
    with (tmp_path / "a.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(InputError, match="limit of 32 MiB"):
        Recorded(tmp_path / "a.csv", 2)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_scenario_reads_like_a_clean_one(tmp_path, encoding):
    text = (
        '# März\r\nNodes = 3\r\nslot-time = "5 ms"\r\nLINK = "TCP"\r\n[firmware]\r\n2 = "Host"\r\n'
    )
    (tmp_path / "s.toml").write_bytes(text.encode(encoding))
    expected = Scenario(nodes=3, slot_time="5 ms", link="tcp", firmware={2: "host"})
    assert Scenario.read(tmp_path / "s.toml") == expected


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("seed = 1\nnodse = 3", "line 2: unknown key 'nodse'; did you mean 'nodes'"),
        ("\n\nnodes = 0", "line 3: nodes must be from 1 to 1,024"),
        ("nodes = 2.5", "line 1: nodes: expected int"),
        ("load = nan", "line 1: load must be"),
        ("slot_time = 5", 'such as "5ms"'),
        ("load = 0.5\nrates = [0.1]", "line 2: give load or rates"),
        ('faults = ["reboot:node=9,slot=1"]', "line 1: .*no node 9"),
        ("nodes = = 3", "not valid TOML.*line 1"),
    ],
)
def test_a_bad_setting_is_named(tmp_path, text, words):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(InputError, match=words):
        Scenario.read(tmp_path / "s.toml")


@pytest.mark.parametrize("form", ["{} = 1", "[{}]", "faults = {{{} = 1}}"])
def test_a_key_of_very_many_parts_is_refused_before_it_is_parsed(tmp_path, form):
    (tmp_path / "s.toml").write_text(form.format(400_000 * "a." + "a"))
    with pytest.raises(InputError, match="line 1: a key has more than 32 parts"):
        Scenario.read(tmp_path / "s.toml")


def test_an_override_replaces_the_traffic_of_the_file(tmp_path):
    (tmp_path / "s.toml").write_text("nodes = 2\nload = 0.5\nseed = 4")
    scenario = Scenario.read(tmp_path / "s.toml", rates=[0.1, 0.2])
    assert scenario == Scenario(nodes=2, seed=4, rates=[0.1, 0.2])


def test_bursts_keep_the_rate_and_have_the_length_asked_for():
    source = generate([0.1], 1, burst=20)
    slots = [next(source)[0] for _ in range(100_000)]
    bursts = 1 + sum(b > a + 1 for a, b in pairwise(slots))
    assert len(slots) / slots[-1] == pytest.approx(0.1, rel=0.06)
    assert len(slots) / bursts == pytest.approx(20, rel=0.06)
