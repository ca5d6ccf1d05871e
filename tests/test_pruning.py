from collections import Counter
from dataclasses import replace

import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bytespan_hf import ByteSpanTrainer
from bytespan_hf.evaluation.baselines import train_baselines
from bytespan_hf.vocab.lookup import tokens_of
from bytespan_hf.vocab.pruning.candidates import find_candidates
from bytespan_hf.vocab.pruning.words import weighted_words
from bytespan_hf.vocab.pruning.worth import cut_costs, worth_of

BASE = 515
pytestmark = pytest.mark.filterwarnings("ignore:The vocabulary has")
corpora = st.lists(st.text("aabc ", min_size=1, max_size=25), min_size=1, max_size=8)


def trainer(size=1500, **settings):
    return ByteSpanTrainer(size, show_progress=False, **settings)


def prepared(texts, seed=0, **settings):
    random = np.random.default_rng(seed)
    counts = trainer(**settings).count(
        [{"text": t, "surprisal": random.random(len(t.encode())).tolist()} for t in texts]
    )
    request = trainer(**settings)._request()
    words = weighted_words(counts, request)
    candidates = find_candidates(words.entries, request)
    return words, candidates, tokens_of(candidates.entries(words.entries, np.arange(len(candidates))))


@given(corpora, st.integers(1, 3), st.integers(2, 9), st.sampled_from(["##", ""]))
def test_candidates_are_whole_words_and_shared_strings(texts, min_frequency, longest, prefix):
    settings = {"min_frequency": min_frequency, "max_token_length": longest, "continuing_subword_prefix": prefix}
    words = Counter(word for text in texts for word in plain.pretokens(text, pattern="words"))
    places, occurrences = Counter(), Counter()
    for word, count in words.items():
        for start in range(len(word)):
            for end in range(start + 2, min(len(word), start + longest) + 1):
                token = word[start:end], int(start > 0 and bool(prefix))
                places[token], occurrences[token] = places[token] + 1, occurrences[token] + count
    expected = [
        token
        for token in sorted(places, key=lambda token: token[::-1])
        if occurrences[token] >= min_frequency and (places[token] > 1 or (token[0] in words and not token[1]))
    ]
    assert prepared(texts, **settings)[2][1:] == expected


def test_candidates_do_not_straddle_characters():
    tokens = [text for text, _ in prepared(["中文字 中文书 说中文"] * 2)[2][1:]]
    assert "中文".encode() in tokens
    assert "中".encode()[:2] in tokens
    assert "中文".encode()[:4] not in tokens
    assert "中文".encode()[1:] not in tokens


def plain_costs(words, vocabulary, costs):
    """Each word's cost as itself and as an unseen word, by plain longest-prefix matching."""
    for word, start in zip(words.entries.strings().to_pylist(), words.entries.starts, strict=True):
        both = []
        for allowed in (vocabulary, vocabulary - {(word, 0)}):
            place, used = 0, []
            while place < len(word):
                ends = [end for end in range(place + 2, len(word) + 1) if (word[place:end], int(place > 0)) in allowed]
                used.append(costs[words.cut_shares[start + place]])
                place = max(ends, default=place + 1)
            both.append(sum(used))
        yield both


@given(corpora, st.integers(0), st.sampled_from([0, 1, 2.5]))
def test_worth_is_the_exact_change_in_cost(texts, seed, boundary_weight):
    words, candidates, tokens = prepared(texts, seed)
    kept = np.random.default_rng(seed).random(len(candidates)) < 0.4
    kept[0] = True
    costs, vocabulary = cut_costs(boundary_weight), {tokens[index] for index in np.flatnonzero(kept)[1:]}
    worth = worth_of(words, candidates, kept, costs, 2)
    for token, found in zip(tokens[1:], worth[1:], strict=True):
        # Two uses in one word are valued one at a time, which is not exact.
        spelled = words.entries.strings().to_pylist()
        if any(sum(word.startswith(token[0], place) for place in range(1, len(word))) > 1 for word in spelled):
            continue
        without, within = (
            np.array(list(plain_costs(words, v, costs))) for v in (vocabulary - {token}, vocabulary | {token})
        )
        as_itself, as_unseen = (without - within).T * (words.seen, words.unseen)
        assert found == as_itself.sum() + as_unseen.sum() - max(0, as_unseen.max())


def test_cut_shares_are_how_often_a_span_starts_there():
    rows = [{"text": "abc", "surprisal": [3, 2, 1]}] + [{"text": "abc", "surprisal": [3, 1, 2]}] * 3
    settings = trainer(constraint="monotonic")
    assert weighted_words(settings.count(rows), settings._request()).cut_shares.tolist() == [255, 0, 191, 255]


def token_count(tokenizer, texts):
    return sum(len(encoding.ids) for encoding in getattr(tokenizer, "backend_tokenizer", tokenizer).encode_batch(texts))


def test_it_needs_fewer_tokens_than_the_papers_methods_and_bpe_wp(texts):
    training, held_out = [text for index, text in enumerate(texts) if index % 5], texts[::5]
    counts = trainer().count_text(training)
    ours = token_count(trainer().train_from_counts(counts), held_out)
    others = [trainer(method=method).train_from_counts(counts) for method in ("frequency", "seeding")]
    assert all(ours < token_count(other, held_out) for other in [*others, train_baselines(training, 1500)["BPE-WP"]])


@pytest.mark.parametrize("constraint", ["global", "monotonic", "combined"])
def test_limits_hold_under_every_constraint(stats, constraint):
    tokenizer = trainer(900, constraint=constraint, min_frequency=30, max_token_length=4).train_from_dataset(stats)
    corpus = "\0".join(stats["text"]).encode()
    assert len(tokenizer) == 900
    for text, _ in plain.learned_tokens(tokenizer, BASE):
        assert len(text) <= 4
        assert len(list(_places(corpus, text))) >= 30


def _places(corpus, text):
    place = corpus.find(text)
    while place >= 0:
        yield place
        place = corpus.find(text, place + 1)


def test_the_signal_decides_between_equal_choices_unless_its_weight_is_zero():
    stems = [first + second for first in "bcdfghj" for second in "klmnpqr"]

    def learned(values, **settings):
        rows = [{"text": stem + "xyz", "surprisal": values} for stem in stems]
        chosen = trainer(BASE + 1, constraint="monotonic", max_token_length=2, **settings)
        return plain.learned_tokens(chosen.train_from_dataset(rows), BASE)

    early, late = [1, 2, 5, 4, 6], [1, 2, 3, 5, 4]
    assert (learned(early), learned(late)) == ([(b"xy", 1)], [(b"yz", 1)])
    assert learned(early, boundary_weight=0) == learned(late, boundary_weight=0)


def test_balancing_helps_a_small_group(texts):
    small = [text.upper() for text in texts[:4]]
    rows = [{"text": text, "kind": "large"} for text in texts] + [{"text": text, "kind": "small"} for text in small]
    plain_count, balanced = (
        token_count(trainer(balance_by=by).train_from_iterator(rows), small) for by in (None, "kind")
    )
    assert balanced < 0.8 * plain_count


def test_a_word_that_one_document_repeats_counts_for_less():
    rows = [f"common words {'x' * index}" + (" spread" if index < 8 else "") for index in range(80)]
    counts = trainer().count_text([*rows, " bursty" * 8])
    words = weighted_words(counts, trainer()._request())
    seen = dict(zip(words.entries.strings().to_pylist(), words.seen, strict=True))
    assert seen[b" bursty"] < seen[b" spread"] / 3


def test_too_many_candidates_raise_the_floor(stats):
    request = trainer(BASE + 10)._request()
    words = weighted_words(trainer().count(stats), request)
    assert 10 < len(find_candidates(words.entries, replace(request, max_word_bytes=16_000))) <= 1000
