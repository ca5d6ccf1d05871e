"""Gold files as people save them, and broken ones."""

import csv
import gzip
import io
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from small_tokenizers import byte_wordpiece

from bytespan_hf import ByteSpanError, evaluate

MORPHOLOGY = """Word,Gold_standard_segmentation,Origin
cafés,"['café', 's']",A
null,"['nul', 'l']",B
"""
DECISIONS = """spelling,lexicality,rt,accuracy
café,W,1200.5,0.5
nan,W,600,1
blick,N,700.25,0.75
wug,N,800,0.25
nu,W,900,0.9
nulls,N,950,0.3
"""
# It cuts café|s rightly and nu|ll wrongly.
TOKENIZER = byte_wordpiece(["café", "nu"], ["ll"])
WORDS = [(1 - 1 / 4, 1200.5, 0.5), (1 - 4 / 3, 600, 1), (1 - 1 / 2, 900, 0.9)]
NONWORDS = [(1 - 6 / 5, 700.25, 0.75), (1 - 4 / 3, 800, 0.25), (1 - 3 / 5, 950, 0.3)]
PLAUSIBILITY = pytest.approx(np.mean([abs(np.corrcoef(rows, rowvar=False)[0, 1:]) for rows in (WORDS, NONWORDS)]))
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


@pytest.fixture(scope="module")
def score(tmp_path_factory):
    """One measure, from a gold file with this content."""
    file = tmp_path_factory.mktemp("gold") / "gold.csv"

    def measure(key, content, **options):
        file.write_bytes(content.encode() if isinstance(content, str) else content)
        option = "morphology" if key == "boundary_f1" else "lexical_decision"
        return evaluate(TOKENIZER, **{option: file}, **options)[key]

    return measure


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", SAVED_AS)
def test_every_form_reads_the_same(form, score):
    assert score("boundary_f1", SAVED_AS[form](MORPHOLOGY)) == 0.5
    assert score("cognitive_plausibility", SAVED_AS[form](DECISIONS)) == PLAUSIBILITY


def test_a_legacy_code_page_needs_its_name(score):
    with pytest.raises(ByteSpanError, match="--encoding"):
        score("boundary_f1", MORPHOLOGY.encode("cp1252"))
    assert score("boundary_f1", MORPHOLOGY.encode("cp1252"), encoding="cp1252") == 0.5


@pytest.mark.parametrize("written", ['"1,200.5"', "1 200.5", "1'200.5", "1.2005E+03"])
def test_formatted_numbers(written, score):
    assert score("cognitive_plausibility", DECISIONS.replace("1200.5", written).replace("0.75", "75%")) == PLAUSIBILITY


def test_unusable_rows_are_skipped_and_counted(score):
    with pytest.warns(UserWarning, match="skipped 2 of 4 rows, starting with row 3"):
        assert score("boundary_f1", MORPHOLOGY + "happiness,\"['happy', 'ness']\",A\nword,,A\n") == 0.5
    with pytest.warns(UserWarning, match="skipped 3 of 9 rows, starting with row 7"):
        assert score("cognitive_plausibility", DECISIONS + "a,W,NA,1\nb,N,500,\n,W,500,1\n") == PLAUSIBILITY


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no column named Word"),
        (DECISIONS, "no column named Word"),
        (MORPHOLOGY.replace("Origin", "Source"), "no column named Origin"),
        (MORPHOLOGY.replace("Origin", "Origin,word"), "several columns named Word"),
        ("Word,Gold_standard_segmentation,Origin\n", "no usable word"),
        ("Word,Gold_standard_segmentation,Origin\nate,\"['eat', 'ed']\",A\n", "no usable word"),
        (MORPHOLOGY[:-9], "row 2: it has 2 cells"),
        (MORPHOLOGY + "ab,['a', 'b'],A\n", "row 3: it has 4 cells"),
        (MORPHOLOGY.replace(",A", ',"A'), "row 1"),
        (MORPHOLOGY + "ab,['a' 'b'],A\n", "row 3.*not a list of strings"),
        (MORPHOLOGY + "ab,a+b,A\n", "row 3.*not a list of strings"),
        (MORPHOLOGY + "ab," + "[" * 5000 + ",A\n", "row 3.*not a list of strings"),
    ],
    ids=range(12),
)
def test_broken_morphology_names_the_cause(content, message, score):
    with pytest.raises(ByteSpanError, match=rf"gold\.csv.*{message}"):
        score("boundary_f1", content)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (",N,", ",W,", r"too few usable nonwords"),
        ("0.75\nwug,N,800,0.25", "0.3\nwug,N,800,0.3", r"too few usable nonwords \(N\).*accuracy"),
        ("wug,N", "wug,X", "row 4: lexicality is 'X'"),
        ("wug", "wug\x00", "control code"),
        ("wug", "wug\x07", "row 4: spelling.*control code"),
        ("600", "slow", "row 2: rt is 'slow'"),
        ("600", "inf", "row 2: rt is 'inf'"),
        ("600", ".", "row 2: rt is '.'"),
        ("600", '"600,5"', "row 2: rt is '600,5'"),
        ("1200.5,0.5\nnan,W,600,1\nblick,N,700.25", '"1,200",0.5\nnan,W,600,1\nblick,N,700', "decimals or thousands"),
    ],
)
def test_broken_lexical_decisions_name_the_cause(old, new, message, score):
    with pytest.raises(ByteSpanError, match=message):
        score("cognitive_plausibility", DECISIONS.replace(old, new))


def test_code_in_a_cell_is_not_run(score, tmp_path):
    with pytest.raises(ByteSpanError, match="not a list of strings"):
        score("boundary_f1", MORPHOLOGY + f"a,\"[open('{tmp_path}/ran', 'w')]\",A\n")
    assert not (tmp_path / "ran").exists()


@pytest.mark.filterwarnings("ignore:morph_alignment")
@given(segments=st.lists(st.text("a'\"\\,]", min_size=1), min_size=1))
def test_any_printed_list_is_read_back(score, segments):
    content = io.StringIO(MORPHOLOGY.partition("\n")[0] + "\n", newline="")
    content.seek(0, io.SEEK_END)
    csv.writer(content).writerow([word := "".join(segments), segments, "A"])
    # The tokenizer cuts these words before every character.
    gold = len(segments) - 1
    assert score("boundary_f1", content.getvalue()) == 2 * gold / (gold + len(word))


@pytest.mark.filterwarnings("ignore")
@given(place=st.integers(0, 100), removed=st.integers(0, 30), added=st.text("\",;'\n\r\x00[]\\.e%-9 ", max_size=4))
def test_damage_gives_a_sound_score_or_a_message(score, place, removed, added):
    for key, content in (("boundary_f1", MORPHOLOGY), ("cognitive_plausibility", DECISIONS)):
        with suppress(ByteSpanError):
            assert 0 <= (score(key, content[:place] + added + content[place + removed :]) or 0) <= 1
