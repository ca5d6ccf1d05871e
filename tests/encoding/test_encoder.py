"""`Encoder` against `tokenizers` for its ids, and against tiktoken for its behaviour."""

import inspect
import multiprocessing
import pickle
import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib import import_module
from unittest import mock

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from paths import FIXTURES
from plain import AWKWARD, PRESETS, awkward_texts
from small_counts import LIMITS
from small_tokenizers import like_bert
from tokenizers import AddedToken, Tokenizer, normalizers

from bytespan_hf import ByteSpanError, ByteSpanTrainer, Encoder, export

pytestmark = pytest.mark.filterwarnings("ignore:The (vocabulary|corpus|prefix)", "ignore:.*learned tokens")
EOS, PAD = "<|endoftext|>", "<|padding|>"
NAMES = [EOS, PAD, "<|end", "<tool>", "<tool>>", " <tool> ", "[MASK]", "WORD", "word", "ﬁ", "fi", "<ﬁ>", "<fi>"]
_random = random.Random(0)
CORPUS = ["".join(_random.choices(AWKWARD, k=60)) for _ in range(200)]
FLAGGED = [AddedToken("[MASK]", lstrip=True), AddedToken("<tool>", rstrip=True), AddedToken("word", single_word=True)]
# The trainer's settings, and the tokens that are added afterwards.
KINDS = {
    **{f"{name}{prefix}": ({"pre_tokenizer": name, "continuing_subword_prefix": prefix}, [])
       for name in PRESETS for prefix in ("", "##")},
    **{f"prefix {prefix}": ({"continuing_subword_prefix": prefix}, []) for prefix in ("▁", "a", "Ġ", "ä", "<")},
    "superwords": ({"superwords": True}, []),
    "superwords of words": ({"superwords": True, "pre_tokenizer": "words", "continuing_subword_prefix": ""}, []),
    "digits": ({"max_digits": 1}, []),
    "seeding": ({"method": "seeding"}, []),
    "template": ({"template": f"{PAD} $A {EOS}"}, []),
    "prefix space": ({"add_prefix_space": True}, ["<tool>", "word"]),
    "nfkc": ({"normalizer": "nfkc"}, ["<ﬁ>", "fi", AddedToken("ﬁ", normalized=False)]),
    "lowercase": ({"normalizer": normalizers.Lowercase(), "add_prefix_space": True}, ["WORD"]),
    "overlapping": ({}, ["<|end", "<tool>", "<tool>>", AddedToken("text|>", normalized=False), "  "]),
    "flags": ({}, FLAGGED),
    "flags and a normalizer": ({"normalizer": "nfc"}, FLAGGED),
    "own pattern": ({"pre_tokenizer": r"regex:\w+|\W"}, ["<tool>"]),
}  # fmt: skip
STORED = ["v1-tokenizer", "v3-tokenizer"]
hostile_texts = st.lists(st.one_of(awkward_texts, st.sampled_from(NAMES + CORPUS[:20])), max_size=6).map("".join)


@cache
def pair(kind):
    """A tokenizer of `tokenizers`, and its encoder."""
    if kind in STORED:
        return Tokenizer.from_file(str(FIXTURES / kind / "tokenizer.json")), Encoder(FIXTURES / kind)
    options, added = KINDS[kind]
    tokenizer = ByteSpanTrainer(1100, show_progress=False, **options).train_from_iterator(CORPUS)
    tokenizer.add_tokens(added)
    return tokenizer.backend_tokenizer, Encoder(tokenizer)


def calls_tokenizers(encoder):
    with mock.patch.object(Tokenizer, "encode_batch_fast", return_value=[mock.Mock(ids=[0])]) as stock:
        encoder.encode_to_arrow(["a text"])
    return stock.called


def ids_of(tokenizer, texts):
    backend = getattr(tokenizer, "backend_tokenizer", tokenizer)
    return [encoding.ids for encoding in backend.encode_batch(texts, add_special_tokens=False)]


@pytest.mark.parametrize("kind", [*KINDS, *STORED])
@settings(max_examples=40)
@given(st.lists(hostile_texts, max_size=5))
def test_the_ids_are_the_files(kind, texts):
    tokenizer, encoder = pair(kind)
    expected = ids_of(tokenizer, texts)
    assert [encoder.encode(text, allowed_special="all") for text in texts] == expected
    assert encoder.encode_batch(texts, allowed_special="all") == expected
    assert encoder.encode_to_arrow(texts, allowed_special="all").to_pylist() == expected
    assert encoder.encode_to_arrow(pa.array(["x", *texts])[1:], 1, allowed_special="all").to_pylist() == expected


@pytest.mark.parametrize("kind", ["general##", "none", "overlapping", "flags", "nfkc", "own pattern"])
@settings(max_examples=30)
@given(hostile_texts)
def test_ordinary_encoding_gives_no_special_token_and_loses_no_text(kind, text):
    tokenizer, encoder = pair(kind)
    ids = encoder.encode_ordinary(text + EOS)
    assert (
        encoder.encode_to_arrow([text + EOS]).to_pylist()
        == [ids]
        == [encoder({"text": text + EOS})["input_ids"].tolist()]
    )
    assert not {tokenizer.token_to_id(name) for name in encoder.special_tokens_set} & set(ids)
    if kind not in ("flags", "nfkc"):
        assert encoder.decode(ids) == text + EOS
    # With this pattern alone, `tokenizers` would find the name as a whole pre-token.
    if kind != "none":
        splitting = Tokenizer.from_str(tokenizer.to_str())
        splitting.encode_special_tokens = True
        assert [ids] == ids_of(splitting, [text + EOS])


def test_only_unknown_patterns_are_left_to_tokenizers():
    left = [kind for kind in [*KINDS, *STORED] if calls_tokenizers(pair(kind)[1])]
    assert left == ["own pattern", "v3-tokenizer"]


@pytest.mark.parametrize("threads", [1, 3])
def test_much_text_in_any_column(tokenizer, texts, threads):
    rows = [*texts, None, "", "".join(texts) * 3, *CORPUS, "a" * 70_000, EOS]
    expected = ids_of(tokenizer, [row or "" for row in rows])
    encoder = Encoder(tokenizer)
    columns = [pa.array(rows, kind) for kind in (pa.string(), pa.large_string(), pa.binary(), pa.string_view())]
    for given_rows in [rows, iter(rows), *columns, pa.chunked_array([rows[:9], [], rows[9:]], pa.string())]:
        assert encoder.encode_to_arrow(given_rows, threads, allowed_special="all").to_pylist() == expected
    assert encoder.encode_to_arrow([]).type == pa.list_(pa.int32())


@pytest.mark.parametrize("kind", ["general##", "none", "superwords"])
@settings(max_examples=15)
@given(st.integers(0, 2**32))
def test_pretokens_that_differ_in_one_byte_do_not_share_a_slot(kind, seed):
    tokenizer, encoder = pair(kind)
    chance = random.Random(seed)
    words = []
    for length in range(1, 65):
        word = chance.choices(chance.choice(["ab", "_xyz", "é中", "\0-"]), k=length)
        for _ in range(4):
            word[chance.randrange(length)] = chance.choice("ab\0")
            words.append("".join(word))
    rows = [*words, " ".join(chance.choices(words, k=600)), *words]
    assert encoder.encode_to_arrow(rows, 1).to_pylist() == ids_of(tokenizer, rows)


def test_more_words_than_the_cache_holds_or_one_call_of_the_kernel_takes(tokenizer):
    letters = np.random.default_rng(0).integers(ord("a"), ord("z") + 1, (1_200_000, 5), np.uint8)
    letters[:, 0] = ord(" ")
    words = letters.tobytes().decode()
    encoder = Encoder(tokenizer)
    first, again = encoder.encode_to_arrow([words, words], 1).to_pylist()
    assert first == again and encoder.decode(first) == words
    expected = ids_of(tokenizer, [words[-50_000:]])[0]
    assert again[-len(expected) :] == expected


def test_a_vocabulary_too_large_for_the_trie_is_left_to_tokenizers(monkeypatch):
    monkeypatch.setattr(LIMITS["nodes of a trie"], 1600)
    tokenizer = ByteSpanTrainer(1001, show_progress=False).train_from_iterator(CORPUS)
    encoder = Encoder(tokenizer)
    assert encoder.encode_to_arrow(CORPUS).to_pylist() == ids_of(tokenizer, CORPUS)
    assert calls_tokenizers(encoder)


@pytest.mark.parametrize(
    "rows, cause",
    [
        ("one text", "Give a list of strings"),
        (["a", 5], "int"),
        (pa.array([1]), "holds int64"),
        (pa.array([b"\xff"]), "not UTF-8"),
    ],
)
def test_what_is_not_text_is_refused(tokenizer, rows, cause):
    with pytest.raises(ByteSpanError, match=cause):
        Encoder(tokenizer).encode_to_arrow(rows)


def test_other_tokenizers_are_refused(tokenizer, tmp_path):
    export(tokenizer, "tokenizers-1", tmp_path)
    for other, cause in ((like_bert(), "not as ByteSpanTrainer writes"), (tmp_path, "an export already")):
        with pytest.raises(ByteSpanError, match=cause):
            Encoder(other)


def test_token_bytes_add_up_to_the_text():
    tokenizer, encoder = pair("overlapping")
    text = "### naïve <tool> 中文"
    assert encoder.token_bytes[encoder.encode(text + EOS, allowed_special="all")].sum() == len(text.encode())
    assert len(encoder.token_bytes) == encoder.n_vocab == tokenizer.get_vocab_size()


def test_the_eos_is_that_of_the_tokenizer_or_its_folder(tmp_path):
    trainer = ByteSpanTrainer(600, special_tokens=[EOS, "<|im_end|>"], eos_token="<|im_end|>", show_progress=False)
    tokenizer = trainer.train_from_iterator(CORPUS)
    tokenizer.save_pretrained(tmp_path)
    for given_as in (tokenizer, tmp_path, tmp_path / "tokenizer.json"):
        assert Encoder(given_as).eot_token == tokenizer.convert_tokens_to_ids("<|im_end|>")


@cache
def twins():
    """Ours and a tiktoken.Encoding with the same ids. With no learned tokens, merging and matching agree."""
    import tiktoken

    tokenizer = ByteSpanTrainer(259, continuing_subword_prefix="", show_progress=False).train_from_iterator(["a"])
    encoder = Encoder(tokenizer)
    ranks = {bytes([byte]): encoder.encode_single_token(bytes([byte])) for byte in range(256)}
    special = {token.content: index for index, token in tokenizer.added_tokens_decoder.items()}
    return encoder, tiktoken.Encoding("twin", pat_str=r"[\s\S]", mergeable_ranks=ranks, special_tokens=special)


def outcome(call):
    try:
        return call()
    except (KeyError, TypeError, UnicodeDecodeError, ValueError) as error:
        return next(kind for kind in (KeyError, TypeError, UnicodeDecodeError, ValueError) if isinstance(error, kind))


@pytest.mark.integration
@given(
    st.lists(st.sampled_from([EOS, PAD, "<|end", "a", " é", "\ud83d", "\ude00"]), max_size=5).map("".join),
    st.one_of(st.just("all"), st.sets(st.sampled_from([EOS, PAD, "unknown"]))),
    st.one_of(st.just("all"), st.none(), st.lists(st.sampled_from([EOS, PAD, "é"])).map(tuple)),
)
@settings(max_examples=300)
def test_it_encodes_and_refuses_as_tiktoken_does(text, allowed, disallowed):
    options = {"allowed_special": allowed, "disallowed_special": disallowed}
    for call in (
        lambda each: each.encode(text),
        lambda each: each.encode(text, **options),
        lambda each: each.encode_batch(
            [text, "b"], num_threads=2, **options | {"disallowed_special": disallowed or ()}
        ),
        lambda each: each.encode_to_numpy(text.encode(errors="ignore").decode(), **options).tobytes(),
        lambda each: each.encode_ordinary(text),
        lambda each: each.encode_ordinary_batch([text, ""]),
    ):
        ours, theirs = (outcome(lambda: call(each)) for each in twins())  # noqa: B023
        assert ours == theirs


@pytest.mark.integration
@pytest.mark.parametrize(
    "call",
    [
        lambda each: (each.n_vocab, each.special_tokens_set, each.eot_token, each.max_token_value),
        lambda each: [each.encode_single_token(token) for token in ("a", b"\xff", EOS, EOS.encode())],
        lambda each: each.encode_single_token("two words"),
        lambda each: each.encode_ordinary(None),
        lambda each: each.encode(b"bytes"),
        lambda each: [each.decode_single_token_bytes(index) for index in range(259)],
        lambda each: each.decode_single_token_bytes(259),
        lambda each: each.decode([5, 300]),
        lambda each: each.decode(np.arange(259)),
        lambda each: each.decode(each.encode("é")[:1], errors="strict"),
        lambda each: each.decode_bytes(each.encode("é" + EOS, allowed_special="all")),
        lambda each: each.decode_batch([[70, 71], []]),
        lambda each: each.decode_bytes_batch([[70, 200], []]),
        lambda each: each.decode_tokens_bytes([1, 70, 200]),
        lambda each: each.decode_with_offsets(each.encode(f"aé{EOS}中😀b", allowed_special="all")),
        lambda each: each.decode_with_offsets(each.encode("é")[1:]),
        lambda each: each.decode_with_offsets([]),
        lambda each: each.token_byte_values(),
        lambda each: [each.is_special_token(index) for index in range(260)],
        lambda each: each.decode(list(import_module("torch").tensor([70, 71]))),
        lambda each: each.decode_single_token_bytes(import_module("torch").tensor(70)),
    ],
)
def test_its_other_methods_are_tiktokens(call):
    ours, theirs = twins()
    assert outcome(lambda: call(ours)) == outcome(lambda: call(theirs))


@pytest.mark.integration
def test_its_methods_take_tiktokens_arguments():
    import tiktoken

    shared = [name for name, member in vars(Encoder).items() if callable(member) and name in vars(tiktoken.Encoding)]
    assert [name for name in dir(twins()[1]) if name[0] != "_" and not hasattr(twins()[0], name)] == [
        "encode_with_unstable"
    ]
    for name in (name for name in shared if name[0] != "_"):
        ours, theirs = (inspect.signature(getattr(kind, name)).parameters for kind in (Encoder, tiktoken.Encoding))
        assert [(each.name, each.kind, each.default) for each in ours.values()] == [
            (each.name, each.kind, each.default) for each in theirs.values()
        ]


def test_threads_share_one_encoder(tokenizer, texts):
    encoder = pickle.loads(pickle.dumps(Encoder(tokenizer)))
    rows = [text[:size] for text in texts for size in (40, 900, None)] * 3
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(encoder.encode_ordinary, rows)) == ids_of(tokenizer, rows)


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*use of fork")
@pytest.mark.parametrize("kind", ["general##", "own pattern"])
def test_it_works_after_a_fork(kind):
    tokenizer, encoder = pair(kind)
    expected = encoder.encode_to_arrow(CORPUS * 40, 2).to_pylist()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        found = pool.apply_async(encoder.encode_to_arrow, (CORPUS * 40, 2)).get(timeout=60)
    assert found.to_pylist() == expected == ids_of(tokenizer, CORPUS * 40)


def test_it_needs_neither_transformers_nor_torch(tokenizer, tmp_path):
    tokenizer.save_pretrained(tmp_path)
    code = "import sys; sys.modules['transformers'] = sys.modules['torch'] = None; from bytespan_hf import Encoder; "
    code += "print(Encoder(sys.argv[1]).encode('two words'))"
    printed = subprocess.check_output([sys.executable, "-c", code, tmp_path], text=True)
    assert printed.strip() == str(tokenizer.encode("two words"))


@pytest.mark.parametrize("options", [{}, {"batched": True}, {"batched": True, "batch_size": 7, "num_proc": 2}])
def test_it_goes_into_datasets_map(tokenizer, texts, options):
    from datasets import Dataset

    rows = [*texts[:30], ""]
    dataset, encoder = Dataset.from_dict({"text": rows, "number": range(31)}), Encoder(tokenizer)
    mapped = dataset.map(encoder, **options)
    assert mapped.to_dict() == dataset.to_dict() | {"input_ids": ids_of(tokenizer, rows)}
    assert dataset.map(encoder, **options)._fingerprint == mapped._fingerprint
    assert dataset.with_format("arrow").map(encoder, batched=True).to_dict() == mapped.to_dict()
    streamed = dataset.to_iterable_dataset().map(encoder, batched=bool(options))
    assert [list(row["input_ids"]) for row in streamed] == ids_of(tokenizer, rows)
    with pytest.raises(ByteSpanError, match='a column called "text"'):
        dataset.rename_column("text", "body").map(encoder)


def test_half_a_character_is_mended_in_a_column_too(tokenizer):
    encoder = Encoder(tokenizer)
    assert encoder.encode_to_arrow(["a\ud800", "\ud83d\ude00"]).to_pylist() == ids_of(tokenizer, ["a\ufffd", "😀"])


@pytest.mark.parametrize("format", ["polars", "pandas", "numpy"])
def test_it_maps_any_format_with_nulls(tokenizer, format):
    from datasets import Dataset

    dataset = Dataset.from_dict({"text": ["One row.", None], "number": [1, 2]})
    mapped = dataset.with_format(format).map(Encoder(tokenizer), batched=True)
    assert mapped.to_dict() == dataset.to_dict() | {"input_ids": [tokenizer.encode("One row."), []]}
