from itertools import accumulate

import numpy as np
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plain import awkward_texts
from tokenizers.pre_tokenizers import ByteLevel

from bytespan_hf import ByteSpanError, segment
from bytespan_hf.spans.threshold import threshold_of
from bytespan_hf.tokenizer.alphabet import spell
from bytespan_hf.tokenizer.pretokens import PreTokenizer, count_pretokens

BYTE_LEVEL = ByteLevel(add_prefix_space=False)


def test_the_alphabet_is_bytelevels():
    assert sorted(spell(bytes(range(256)))) == sorted(ByteLevel.alphabet())


@settings(max_examples=400)
@given(awkward_texts, st.sampled_from(["##", "##", "", "▁", "a", "Ġ", "#", "'s", "ä", "ä¸", "Ã©"]))
def test_the_kernel_cuts_where_the_shipped_pretokenizer_does(text, prefix):
    assert PreTokenizer(prefix).split(text.encode()) == plain.pretokens(text, prefix)


def test_the_kernel_agrees_on_every_code_point():
    characters = [chr(code) for code in range(0x110000) if not 0xD800 <= code < 0xE000]
    # In order, characters of one class form runs, so one that is misjudged moves a cut. The letter, digit and
    # punctuation mark before each run then tell its class apart from the others.
    text = "".join(characters)
    runs = PreTokenizer("##").split(text.encode())
    assert runs == plain.pretokens(text)
    probes = "".join(f"a{first}\n1{first}\n.{first}\n" for first in (run.decode()[0] for run in runs))
    assert PreTokenizer("##").split(probes.encode()) == plain.pretokens(probes)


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


@given(st.binary(max_size=300))
def test_broken_utf8_is_cut_without_loss(data):
    assert b"".join(PreTokenizer("##").split(data)) == data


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
    threshold = threshold_of(np.concatenate([ignored, values]), percentile)
    assert 100 * (values < threshold).mean() - 0.1 <= percentile <= 100 * (values <= threshold).mean() + 0.1
