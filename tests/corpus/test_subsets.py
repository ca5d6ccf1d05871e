import random
from collections import Counter

import pytest
from datasets import Dataset, DatasetDict

from bytespan_hf import ByteSpanError, split_corpus


@pytest.fixture(scope="module")
def corpus():
    sizes = random.Random(0)
    languages = ["en"] * 300 + ["mt"] * 30
    texts = [f"{number} " + "é" * sizes.randrange(48) for number in range(len(languages))]
    return Dataset.from_dict({"text": [*texts, None, ""], "language": [*languages, None, "en"]})


def texts_of(subsets):
    return {name: sorted(subset["text"]) for name, subset in subsets.items()}


def sizes_of(subset):
    sizes = Counter()
    for row in subset:
        sizes[row["language"]] += len(row["text"].encode())
    return sizes


def test_subsets_are_disjoint_complete_and_equal_in_every_language(corpus):
    subsets = split_corpus(corpus, balance_by="language")
    assert list(subsets) == ["model", "tokenizer", "evaluation"]
    assert sorted(text for subset in subsets.values() for text in subset["text"]) == sorted(corpus["text"][:-2])
    for language in ("en", "mt"):
        sizes = [sizes_of(subset)[language] for subset in subsets.values()]
        assert max(sizes) - min(sizes) < 100


def test_budgets(corpus):
    for subset in split_corpus(corpus, max_bytes=1000, balance_by="language").values():
        assert 900 < sizes_of(subset)["en"] <= 1000 and 300 < sizes_of(subset)["mt"] < 900
    for subset in split_corpus(corpus, max_bytes=1000).values():
        assert 900 < sizes_of(subset).total() <= 1000
    with pytest.warns(UserWarning, match="no documents: fr"):
        subsets = split_corpus(corpus, max_bytes={"mt": 200, "fr": 200}, balance_by="language")
    assert all(sizes_of(subset).keys() == {"mt"} and sizes_of(subset)["mt"] <= 200 for subset in subsets.values())


def test_the_deal_follows_the_seed_and_not_the_order_or_kind_of_input(corpus):
    expected = texts_of(split_corpus(corpus))
    for same in (corpus.shuffle(seed=1), DatasetDict(train=corpus), corpus.to_iterable_dataset(), iter(corpus["text"])):
        assert texts_of(split_corpus(same)) == expected
    assert texts_of(split_corpus(corpus, seed=1)) != expected


def test_copies_of_a_text_stay_together():
    rows = [{"text": f"text {number}", "language": language} for number in range(12) for language in ("a", "b", "a")]
    for subset in split_corpus(Dataset.from_list(rows), balance_by="language").values():
        assert set(Counter(subset["text"]).values()) == {3}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_bytes": 1}, "Fewer than three"),
        ({"max_bytes": -5}, "max_bytes=-5"),
        ({"max_bytes": {"en": 5}}, "balance_by must name"),
        ({"balance_by": "lang"}, "not a column"),
    ],
)
def test_impossible_requests(corpus, options, message):
    with pytest.raises(ByteSpanError, match=message):
        split_corpus(corpus, **options)
