"""Gold files as people save them, and broken ones."""

import ast
import gzip
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bytespan_hf import ByteSpanError
from bytespan_hf.evaluation.gold import parse_segments, read_lexical_decisions, read_morphology

MORPHOLOGY = """Word,Gold_standard_segmentation,Origin
cafés,"['café', 's']",A
null,"['nul', 'l']",B
"""
DECISIONS = """spelling,lexicality,rt,accuracy
café,W,1200.5,0.5
nan,W,600,1
blick,N,700.25,0.75
wug,N,800,0.25
"""
SAVED_AS = {
    "clean": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "blank rows": lambda text: text.replace("\n", "\n\n,,\n").encode(),
    "no final newline": lambda text: text.rstrip().encode(),
    "title": lambda text: f'The "gold, 2024\n\n{text}# The end\n'.encode(),
    "upper-case header": lambda text: (text.partition("\n")[0].upper() + "\n" + text.partition("\n")[2]).encode(),
    "index column": lambda text: "".join(f"{i or ''},{line}\n" for i, line in enumerate(text.splitlines())).encode(),
    "padding": lambda text: text.replace(",", ", ").replace("\n", " ,,\n").encode(),
    "tabs": lambda text: text.replace(",", "\t").replace("\t ", ", ").encode(),
    "semicolons": lambda text: ("sep=;\n" + text.replace(",", ";").replace("; ", ", ").replace(".", ",")).encode(),
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "gold.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "gold.csv"

    return save


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", SAVED_AS)
def test_every_form_reads_the_same(form, saved):
    segmentations = read_morphology(saved(SAVED_AS[form](MORPHOLOGY)))
    assert segmentations == [("cafés", ["café", "s"], "A"), ("null", ["nul", "l"], "B")]
    decisions = read_lexical_decisions(saved(SAVED_AS[form](DECISIONS)))
    assert decisions.spellings == ["café", "nan", "blick", "wug"]
    assert decisions.is_word.tolist() == [True, True, False, False]
    assert decisions.response_times.tolist() == [1200.5, 600, 700.25, 800]
    assert decisions.accuracies.tolist() == [0.5, 1, 0.75, 0.25]


def test_a_legacy_code_page_needs_its_name(saved):
    file = saved(MORPHOLOGY.encode("cp1252"))
    with pytest.raises(ByteSpanError, match=r"line 2.*--encoding"):
        read_morphology(file)
    assert read_morphology(file, "cp1252")[0].word == "cafés"


@pytest.mark.parametrize("written", ['"1,200.5"', "1 200.5", "1'200.5", "1.2005E+03"])
def test_formatted_numbers(written, saved):
    decisions = read_lexical_decisions(saved(DECISIONS.replace("1200.5", written).replace("0.75", "75%")))
    assert (decisions.response_times[0], decisions.accuracies[2]) == (1200.5, 0.75)


def test_unusable_rows_are_skipped_and_counted(saved):
    with pytest.warns(UserWarning, match="skipped 2 of 4 rows, the first on line 4"):
        assert len(read_morphology(saved(MORPHOLOGY + "happiness,\"['happy', 'ness']\",A\nword,,A\n"))) == 2
    with pytest.warns(UserWarning, match="skipped 3 of 7 rows, the first on line 6"):
        assert len(read_lexical_decisions(saved(DECISIONS + "a,W,NA,1\nb,N,500,\n,W,500,1\n")).spellings) == 4


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no column named Word"),
        (DECISIONS, "no column named Word"),
        (MORPHOLOGY.replace("Origin", "Source"), "no column named Origin"),
        (MORPHOLOGY.replace("Origin", "Origin,word"), "name Word exactly once"),
        ("Word,Gold_standard_segmentation,Origin\n", "no usable word"),
        ("Word,Gold_standard_segmentation,Origin\nate,\"['eat', 'ed']\",A\n", "no usable word"),
        (MORPHOLOGY[:-9], "line 3: the row has 2 cells"),
        (MORPHOLOGY + "ab,['a', 'b'],A\n", "line 4: the row has 4 cells"),
        (MORPHOLOGY.replace(",A", ',"A'), "line 2"),
        (MORPHOLOGY + "ab,a+b,A\n", "line 4.*not a list of strings"),
        (MORPHOLOGY + "ab," + "[" * 5000 + ",A\n", "line 4.*not a list of strings"),
    ],
    ids=range(11),
)
def test_broken_morphology_names_the_cause(content, message, saved):
    with pytest.raises(ByteSpanError, match=rf"gold\.csv.*{message}"):
        read_morphology(saved(content))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (",N,", ",W,", r"too few usable nonwords"),
        ("0.75", "0.25", r"too few usable nonwords \(N\).*accuracy"),
        ("wug,N", "wug,X", "line 5: lexicality is 'X'"),
        ("wug", "wug\x00", "line 5: .*control code"),
        ("wug", "wug\x07", "line 5: spelling.*control code"),
        ("600", "slow", "line 3: rt is 'slow'"),
        ("600", "inf", "line 3: rt is 'inf'"),
        ("600", ".", "line 3: rt is '.'"),
        ("600", '"600,5"', "line 3: rt is '600,5'"),
        ("1200.5,0.5\nnan,W,600,1\nblick,N,700.25", '"1,200",0.5\nnan,W,600,1\nblick,N,700', "decimals or thousands"),
    ],
)
def test_broken_lexical_decisions_name_the_cause(old, new, message, saved):
    with pytest.raises(ByteSpanError, match=message):
        read_lexical_decisions(saved(DECISIONS.replace(old, new)))


def test_code_in_a_cell_is_not_run(saved, tmp_path):
    with pytest.raises(ByteSpanError, match="not a list of strings"):
        read_morphology(saved(MORPHOLOGY + f"a,\"[open('{tmp_path}/ran', 'w')]\",A\n"))
    assert not (tmp_path / "ran").exists()


@settings(max_examples=200)
@given(st.lists(st.text("a'\"\\,] \né\x00")))
def test_any_printed_list_is_parsed_back(segments):
    assert parse_segments(repr(segments)) == segments


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=300)
@given(st.lists(st.sampled_from(["'a'", '"b"', ",", " ", "'", "\\", "[", "1"]), max_size=6))
def test_what_is_parsed_is_what_python_would_read(parts):
    cell = f"[{''.join(parts)}]"
    assert (segments := parse_segments(cell)) is None or segments == ast.literal_eval(cell)


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=200)
@given(place=st.integers(0, 100), removed=st.integers(0, 30), added=st.text("\",;'\n\r\x00[]\\.e%-9 ", max_size=4))
def test_damage_gives_sound_rows_or_a_message(tmp_path_factory, place, removed, added):
    file = tmp_path_factory.getbasetemp() / "damaged.csv"
    file.write_bytes((MORPHOLOGY[:place] + added + MORPHOLOGY[place + removed :]).encode())
    with suppress(ByteSpanError):
        assert all("".join(segments) == word for word, segments, _ in read_morphology(file))
    file.write_bytes((DECISIONS[:place] + added + DECISIONS[place + removed :]).encode())
    with suppress(ByteSpanError):
        decisions = read_lexical_decisions(file)
        assert all(decisions.spellings)
        assert (abs(decisions.response_times) <= 1e100).all()
