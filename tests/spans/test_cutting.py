"""The kernels that cut text, against the regular expressions in the file and the plain rules for spans."""

from functools import cache
from itertools import accumulate, product

import numpy as np
import plain
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plain import awkward_texts
from tokenizers import Regex
from tokenizers.pre_tokenizers import ByteLevel, Digits, Sequence, Split

from bytespan_hf import ByteSpanError, ByteSpanTrainer, segment
from bytespan_hf.tokenizer.patterns import PATTERNS
from bytespan_hf.tokenizer.pretokens import PreTokenizer, count_pretokens, describe_pre_tokenizer

BYTE_LEVEL = ByteLevel(add_prefix_space=False)
CUSTOM = describe_pre_tokenizer(Sequence([Split(Regex(r"\s+|é"), "merged_with_next"), Digits()]))


component = cache(PreTokenizer.component)


def agree(text, *settings):
    """Check the kernel's pre-tokens against those of `tokenizers`, and return them."""
    pretokens = PreTokenizer(*settings)
    found = pretokens.split(text.encode())
    assert found == [plain.unspell(piece) for piece, _ in component(pretokens).pre_tokenize_str(text)]
    return found


@pytest.mark.parametrize("pattern", [*PATTERNS, pytest.param(CUSTOM, id="custom")])
@settings(max_examples=150)
@given(
    text=awkward_texts,
    prefix=st.sampled_from(["##", "##", "", "▁", "a", "Ġ", "#", "'s", "ä", "ä¸", "Ã©"]),
    max_digits=st.sampled_from([None, None, 1, 3]),
)
def test_the_kernel_cuts_where_the_shipped_pretokenizer_does(pattern, text, prefix, max_digits):
    agree(text, prefix, pattern, max_digits)


@pytest.mark.parametrize("pattern", PATTERNS)
def test_the_kernel_agrees_on_every_short_sequence_of_classes(pattern):
    text = "0".join(map("".join, product("aA中\u0301\u200d1 \t\n'’/.s_-，", repeat=4)))
    agree(text, "##", pattern)


# Between them, these tell every class of characters from the others.
@pytest.mark.parametrize("pattern", ["general", "words", "o200k"])
def test_the_kernel_agrees_on_every_code_point(pattern):
    # In order, characters of one class form runs, so one that is misjudged moves a cut. The characters around the
    # first of each run then tell its class apart from the others.
    runs = agree("".join(chr(code) for code in range(0x110000) if not 0xD800 <= code < 0xE000), "##", pattern, 5)
    firsts = (run.decode()[0] for run in runs)
    probes = "".join(
        f"a{first}a\n1{first}A\n.{first}\n"
        for first in firsts
        if ord(first) < 0x32400 or "\U000e0000" <= first < "\U000e0300"
    )
    agree(probes, "##", pattern, 5)


ascii_runs = st.tuples(
    st.sampled_from([*"aZ_09'-#(\n\r \t\x0b\x1c\x00é中", "##", "😀"]), st.sampled_from([1, 1, 1, 2, 5])
)


@settings(max_examples=150)
@given(st.lists(ascii_runs, min_size=40, max_size=90), st.sampled_from(["##", "", "a_"]), st.sampled_from([None, 2]))
def test_the_marks_for_ascii_give_the_cuts_of_the_pattern(runs, prefix, max_digits):
    text = "".join(part * repeats for part, repeats in runs)
    agree(text, prefix, "general", max_digits)


@pytest.mark.parametrize("run", ["a", "7", "-", " ", "\n"])
def test_the_marks_leave_long_runs_to_the_length_caps(run):
    text = "".join(f"x {run * length}(" for length in range(50, 140))
    agree(text, "##", "general")


@settings(max_examples=300)
@given(st.lists(st.one_of(st.sampled_from(plain.AWKWARD), st.characters(codec="utf-8")), max_size=4).map("".join))
def test_words_cuts_depend_only_on_the_two_characters_beside_them(text):
    words = PreTokenizer("", "words")
    cuts = set(accumulate(len(word.decode()) for word in words.split(text.encode())))
    for place in range(1, len(text)):
        assert (place in cuts) == (len(words.split(text[place - 1 : place + 1].encode())) == 2)


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("general", "It|'s| किताबें|,| 12345|\n|helloWorld|:\n|    x|('a|')| ❤️"),
        ("general", 'snake_case|(|__x|.|y|)|  \n\n|\t"|well|-known|”中文|，中文|1|a'),
        ("general_superwords", "It's किताबें|,| 12345|\n|hello World|:\n|    x('a|') ❤️"),
        ("words", "It|'s| किताबें|,| 12345|\n|helloWorld|:|\n    x|('a|')| ❤️"),
        ("gpt2", "It|'s| क|ि|त|ा|ब|ें,| 12345|\n|helloWorld|:|\n   | x|('|a|')| ❤️"),
        ("cl100k", "It|'s| क|ित|ाब|ें,| |123|45|\n|helloWorld|:\n|   | x|('|a|')| ❤️"),
        ("o200k", "It's| किताबें|,| |123|45|\n|hello|World|:\n|   | x|('|a|')| ❤️"),
        ("superwords", "It's किताबें|,| 12345|\nhelloWorld|:\n    x('a|') ❤️"),
        ("none", "It's किताबें, 12345\nhelloWorld:\n    x('a') ❤️"),
    ],
)
def test_what_each_preset_does(pattern, expected):
    pieces = PreTokenizer("##", pattern).split(expected.replace("|", "").encode())
    assert b"|".join(pieces).decode() == expected


@pytest.mark.parametrize("pattern", plain.PUBLISHED)
@settings(max_examples=200)
@given(text=st.lists(st.sampled_from(plain.AWKWARD), max_size=12).map("".join))
def test_short_runs_are_cut_as_the_published_patterns_cut_them(pattern, text):
    expected = [
        piece.encode() for piece, _ in Split(Regex(plain.PUBLISHED[pattern]), "isolated").pre_tokenize_str(text)
    ]
    assert PreTokenizer("", pattern).split(text.encode()) == expected


@settings(max_examples=300)
@given(awkward_texts)
def test_we_only_add_cuts_to_bytelevels_and_only_between_characters(text):
    ours, theirs = PreTokenizer("##").split(text.encode()), [word for word, _ in BYTE_LEVEL.pre_tokenize_str(text)]
    assert set(accumulate(map(len, theirs))) <= set(accumulate(map(len, ours)))
    assert "".join(word.decode() for word in ours) == text
    data = np.frombuffer(text.encode(), np.uint8)
    assert count_pretokens(data, np.array([0, len(data)])) == len(theirs)


def test_ordinary_words_stay_whole():
    words = [" Rindfleischetikettierungsüberwachungsaufgabenübertragungsgesetz", " " + "высоко" * 10]
    assert PreTokenizer("##").split("".join(words).encode()) == [word.encode() for word in words]


@given(st.binary(max_size=300), st.sampled_from([*PATTERNS, CUSTOM]))
def test_broken_utf8_is_cut_without_loss(data, pattern):
    assert b"".join(PreTokenizer("##", pattern).split(data)) == data


@settings(max_examples=200)
@given(
    awkward_texts, st.sampled_from(["global", "monotonic", "combined"]), st.sampled_from([0, 0.5, 1]), st.integers(0)
)
def test_segment_follows_the_rules(text, constraint, margin, seed):
    values = np.random.default_rng(seed).choice([0, 0.25, 0.5, 1, 1.5, 2, 3, np.inf], len(text.encode()))
    expected = [span for word in plain.cut_words(text, values, constraint, 1, margin) for span in word]
    assert segment(text, values, constraint=constraint, threshold=1, margin=margin) == expected


def test_infinite_surprisal_starts_a_span():
    assert segment("abcd", [3, np.inf, np.inf, 1], threshold=2) == [b"a", b"b", b"cd"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(("é", [1]), "2 UTF-8 bytes"), (("ab", [1, np.nan]), "byte 1 is NaN"), (("a", [1], "local"), "Choose one of")],
)
def test_segment_refuses_bad_input(arguments, message):
    with pytest.raises(ByteSpanError, match=message):
        segment(*arguments)


@pytest.mark.parametrize("percentile", [0, 5, 30, 77.7, 100])
@pytest.mark.parametrize("kind", ["spread", "narrow", "signed", "few values"])
def test_the_threshold_is_within_a_tenth_of_a_percentile(kind, percentile):
    random = np.random.default_rng(0)
    values = {
        "spread": random.exponential(size=100_000),
        "narrow": 5 + random.random(100_000) / 100,
        "signed": random.normal(size=100_000),
        "few values": random.choice([-2.1, -0.3, 0.3, 0.7, 1.1], 100_000),
    }[kind].astype(np.float32)
    ignored = np.repeat(np.array([0, -0.0, np.inf, -np.inf], np.float32), 9000)
    signal = np.concatenate([ignored, values])
    table = pa.table({"text": ["a" * len(signal)], "own": [signal]})
    trainer = ByteSpanTrainer(signal="own", threshold_percentile=percentile, show_progress=False)
    threshold = trainer.find_threshold(table)
    assert 100 * (values < threshold).mean() - 0.1 <= percentile <= 100 * (values <= threshold).mean() + 0.1
