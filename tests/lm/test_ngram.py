import json
import pickle
import zlib

import numpy as np
import plain
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from safetensors.numpy import load_file, save_file
from small_models import SIGNALS

from bytespan_hf import ByteSpanError, NgramLM, load_lm, score_files

DISCOUNTS = (0.8, 1.3, 1.7)
short_texts = st.text("ab é", max_size=60)


def fit(texts, **options):
    return NgramLM.fit(texts, show_progress=False, **options)


def score_all(lm, documents, signals=SIGNALS, **options):
    data = np.frombuffer(b"".join(documents), np.uint8)
    return lm.score_bytes(data, np.cumsum([0, *map(len, documents)]), signals, **options)


@given(st.lists(short_texts, max_size=6), short_texts, st.sampled_from([1, 2, 3, 7, 10, 11, 19]))
def test_all_four_signals_match_a_plain_model(texts, probe, order):
    texts = [*texts, *texts[:2], "ab"]
    probe = texts[0] + probe + "?"
    found = score_all(fit(texts, order=order), [probe.encode()])
    for signal, expected in plain.KneserNey(texts, order, DISCOUNTS).signals(probe).items():
        np.testing.assert_allclose(found[signal], expected, rtol=2e-3, atol=2e-3, err_msg=signal)


@pytest.mark.parametrize("context", [b"", b"The ", b"the following statemen", b"\x00qz", "中".encode()[:2]])
def test_probabilities_sum_to_one(lm, context):
    found = score_all(lm, [context + bytes([byte]) for byte in range(256)])
    last = {signal: values[len(context) :: len(context) + 1].astype(float) for signal, values in found.items()}
    probabilities = np.exp(-last["surprisal"])
    assert probabilities.sum() == pytest.approx(1, abs=1e-5)
    assert last["entropy"][0] == pytest.approx((probabilities * last["surprisal"]).sum(), abs=1e-4)
    assert last["space_surprisal"][0] == pytest.approx(last["surprisal"][32], abs=1e-4)


def test_a_document_scores_the_same_alone_and_in_a_batch(lm, texts):
    documents = [text.encode() for text in [*texts[1:40:2], "", "".join(texts[1::2]), "x"]]
    together = score_all(lm, documents, num_threads=3)
    for signal in SIGNALS:
        alone = np.concatenate([score_all(lm, [text], [signal], num_threads=1)[signal] for text in documents])
        np.testing.assert_array_equal(together[signal], alone)


def test_scores_do_not_change_at_the_edges_of_pieces(lm, texts):
    text = "".join(texts[1:30:2]).encode()
    np.testing.assert_array_equal(
        score_all(lm, [text])["surprisal"][120:], score_all(lm, [text[100:]])["surprisal"][20:]
    )


def test_it_predicts_held_out_english(lm, texts):
    bits = score_all(lm, [text.encode() for text in texts[1::2]])["surprisal"].mean() / np.log(2)
    assert 1 < bits < 2.3


@pytest.mark.parametrize("max_bytes", [20_000, 10**8])
def test_the_model_is_bounded_and_does_not_depend_on_order_or_threads(texts, max_bytes):
    many = [f"{copy} {text}" for copy in range(5) for text in texts]
    one, other = (
        fit(many, max_bytes=max_bytes, num_threads=1),
        fit(iter(many[::-1]), max_bytes=max_bytes, num_threads=3),
    )
    assert one.fingerprint() == other.fingerprint()
    assert 0.85 < one.describe()["data"]["bytes"] / min(max_bytes, len("".join(many).encode())) <= 1


def test_no_byte_is_scored_by_a_model_that_saw_it(tmp_path):
    # Random text cannot be predicted, unless the model has seen it. Each document is there three times.
    random = np.random.default_rng(0)
    texts = ["".join(random.choice(list("abcdefghijklmnop"), 5000)) for _ in range(8)] * 3
    documents = [text.encode() for text in texts]
    assert score_all(fit(texts), documents)["surprisal"].mean() < 1
    pq.write_table(pa.table({"text": texts}), tmp_path / "text.parquet")
    score_files(tmp_path / "text.parquet", tmp_path / "stats", signals=SIGNALS[:2], show_progress=False)
    stats = pq.read_table(tmp_path / "stats" / "train-000000.parquet")
    fair = {signal: np.concatenate(stats[signal].to_pylist()) for signal in SIGNALS[:2]}
    assert fair["surprisal"].reshape(-1, 200).mean(axis=1).min() > 0.9 * np.log(16)
    assert 1 < fair["entropy"].mean() < np.log(20)


def test_saving_and_pickling_keep_the_scores(lm, texts, tmp_path):
    lm.save_pretrained(tmp_path)
    for copy in (load_lm(tmp_path), pickle.loads(pickle.dumps(lm))):
        np.testing.assert_array_equal(copy.score(texts[1]), lm.score(texts[1]))
        assert copy.describe() == lm.describe()


def test_a_damaged_model_is_named(tmp_path):
    fit(["abab"]).save_pretrained(tmp_path)
    content = (tmp_path / "model.safetensors").read_bytes()
    for broken in (content[:-5], content[:-9] + b"\xff" + content[-8:], b"", b"not a model"):
        (tmp_path / "model.safetensors").write_bytes(broken)
        with pytest.raises(ByteSpanError, match=r"model\.safetensors is damaged"):
            load_lm(tmp_path)


@pytest.fixture(scope="module")
def saved_trie(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trie")
    fit(["abab abb", "abab"]).save_pretrained(folder)
    return folder, load_file(folder / "model.safetensors")["nodes"].copy()


@given(st.integers(0, 10**6), st.one_of(st.integers(0, 30), st.integers(0, 2**32 - 1)))
def test_a_tampered_trie_is_refused_or_safe_to_walk(saved_trie, position, value):
    folder, nodes = saved_trie[0], saved_trie[1].copy()
    nodes[position % len(nodes)] = value
    header = {"format": "n-gram model", "format_version": 1, "order": 10, "facts": {}}
    header["crc32"] = zlib.crc32(json.dumps(header, sort_keys=True).encode() + nodes.tobytes())
    save_file({"nodes": nodes}, folder / "model.safetensors", {"bytespan": json.dumps(header)})
    try:
        model = load_lm(folder)
    except ByteSpanError as error:
        assert "of its trie is impossible" in str(error)
    else:
        assert np.isfinite(score_all(model, [b"abab abbx ab"])["surprisal"]).all()


@pytest.mark.parametrize(
    ("texts", "options", "message"),
    [([], {}, "empty"), (["", None], {}, "empty"), (["a"], {"order": 33}, "from 1 to 32"), ("abc", {}, "in a list")],
)
def test_bad_input_is_refused(texts, options, message):
    with pytest.raises(ByteSpanError, match=message):
        fit(texts, **options)


@pytest.mark.parametrize(("text", "message"), [("a\ud800", "lone surrogate.*character 1"), (b"a", "is a bytes")])
def test_a_text_that_cannot_be_scored_is_named(lm, text, message):
    with pytest.raises(ByteSpanError, match=message):
        lm.score(text)
