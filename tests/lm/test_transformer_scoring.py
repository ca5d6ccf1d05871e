import hashlib
import json
import random
from contextlib import contextmanager

import numpy as np
import pytest
import torch
from small_models import SIGNALS, byte_tokenizer, plain_signals, random_llama
from transformers import BertConfig, BertLMHeadModel, ByT5Tokenizer

from bytespan_hf import ByteSpanError, TransformerLM, score_dataset


@pytest.fixture(scope="module")
def model():
    return random_llama()


@pytest.fixture(scope="module")
def byte_level():
    return byte_tokenizer()


def random_text(size, seed):
    return "".join(random.Random(seed).choices("ab cd\n\0~", k=size))


def scores(texts, lm):
    return score_dataset(texts, lm, SIGNALS, show_progress=False, num_threads=1).to_list()


@pytest.mark.parametrize(("context", "stride"), [(40, 10), (7, 3), (8, 8), (5, 1), (1, 1)])
def test_signals_match_a_plain_forward_pass(model, byte_level, context, stride):
    sizes = [1, 0, context - 1, context, context + 1, context + stride, context + 2 * stride + 1]
    texts = ["é中🙂", *(random_text(size, seed) for seed, size in enumerate(sizes))]
    lm = TransformerLM(model, byte_level, context=context, stride=stride)
    space = byte_level.convert_tokens_to_ids("Ġ")
    for text, row in zip(texts, scores(texts, lm), strict=True):
        expected = plain_signals(model, byte_level(text)["input_ids"], 1, space, context, stride)
        for signal in SIGNALS:
            np.testing.assert_allclose(row[signal], expected[signal], atol=1e-4)


def test_byte_ids_come_from_the_models_own_tokenizer():
    model, text = random_llama(vocab_size=384), "é </s> b"
    (row,) = scores([text], TransformerLM(model, ByT5Tokenizer()))
    expected = plain_signals(model, [byte + 3 for byte in text.encode()], 1, ord(" ") + 3, 48, 12)
    for signal in SIGNALS:
        np.testing.assert_allclose(row[signal], expected[signal], atol=1e-4)


@contextmanager
def memory_for(model, positions, error):
    """Yields the sizes of the batches that fitted."""
    fitted = []

    def check(module, arguments, options):
        if options["input_ids"].numel() > positions:
            raise error
        fitted.append(options["input_ids"].numel())

    with model.register_forward_pre_hook(check, with_kwargs=True):
        yield fitted


def test_batches_are_bounded_and_hardly_padded(byte_level):
    model = random_llama(context=512)
    lm = TransformerLM(model, byte_level, stride=512, batch_size=4)
    sizes = np.random.default_rng(0).integers(0, 700, 150)
    with memory_for(model, 4 * 512, AssertionError("The batch is too large.")) as fitted:
        lm.score_bytes(np.zeros(sizes.sum(), np.uint8), np.cumsum([0, *sizes]), num_threads=1)
    assert sizes.sum() <= sum(fitted) < 1.15 * sizes.sum()
    assert np.mean(fitted[:-1]) > 0.75 * 4 * 512


@pytest.mark.parametrize(
    "error",
    [
        torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB."),
        RuntimeError("MPS backend out of memory (MPS allocated: 6.00 GB)."),
        RuntimeError("DefaultCPUAllocator: can't allocate memory: you tried to allocate 64 bytes."),
    ],
)
def test_the_batch_is_halved_until_it_fits(model, byte_level, error):
    text, lm = random_text(400, 0), TransformerLM(model, byte_level, batch_size=16)
    expected = lm.score(text)
    with memory_for(model, 5 * 48, error) as fitted, pytest.warns(UserWarning, match="Memory ran out"):
        np.testing.assert_allclose(lm.score(text), expected, atol=1e-4)
    assert lm.batch_size == 4 and max(fitted) == 4 * 48
    with memory_for(model, 47, error), pytest.warns(UserWarning), pytest.raises(ByteSpanError, match="smaller context"):
        lm.score(text)


def test_other_errors_do_not_shrink_the_batch(model, byte_level):
    lm = TransformerLM(model, byte_level, batch_size=16)
    with memory_for(model, 0, RuntimeError("device lost")), pytest.raises(RuntimeError, match="device lost"):
        lm.score("a")
    assert lm.batch_size == 16


def test_batch_size_changes_neither_scores_nor_fingerprint(model, byte_level):
    texts = [random_text(size, size) for size in range(1, 120, 7)]
    lms = [TransformerLM(model, byte_level, batch_size=size) for size in (None, 1, 3, 1000)]
    first, *others = (np.concatenate([row["surprisal"] for row in scores(texts, lm)]) for lm in lms)
    np.testing.assert_allclose(others, [first] * 3, atol=1e-4)
    assert len({lm.fingerprint() for lm in lms}) == 1


@pytest.mark.parametrize("dtype", ["bfloat16", torch.float16])
def test_half_precision_is_close_is_recorded_and_spares_the_weights(model, byte_level, dtype):
    text, full = random_text(100, 0), TransformerLM(model, byte_level)
    exact, fingerprint = full.score(text), full.fingerprint()
    half = TransformerLM(model, byte_level, dtype=dtype)
    assert half.score(text).dtype == np.float32 and 1e-4 < np.abs(half.score(text) - exact).mean() < 0.1
    assert half.fingerprint() != fingerprint == full.fingerprint()
    assert half.describe()["dtype"] in str(dtype) and "dtype" not in full.describe()


def test_float16_overflow_names_the_way_out(byte_level):
    model = random_llama()
    model.lm_head.weight.data *= 1e6
    with pytest.raises(ByteSpanError, match="bfloat16"):
        TransformerLM(model, byte_level, dtype="float16").score("abc")


def test_the_default_fingerprint_is_made_as_in_version_0_1(model, byte_level):
    """Folders that it half scored go on only if this holds. A config's spelling follows transformers' version."""
    left_out = ("architectures", "dtype", "torch_dtype", "transformers_version", "use_cache")
    config = {key: value for key, value in model.config.to_dict().items() if key not in left_out and key[0] != "_"}
    visible = [*range(33, 127), *range(161, 173), *range(174, 256)]
    in_id_order = [*visible, *(byte for byte in range(256) if byte not in visible)]
    facts = json.dumps([config, 48, 12, (np.argsort(in_id_order) + 2).tolist(), 1], sort_keys=True, default=str)
    weights = b"".join(tensor.numpy().tobytes() for _, tensor in sorted(model.state_dict().items()))
    assert TransformerLM(model, byte_level).fingerprint() == hashlib.sha256(facts.encode() + weights).hexdigest()


def test_the_command_passes_on_dtype_and_batch_size(model, byte_level, run_cli, tmp_path):
    TransformerLM(model, byte_level).save_pretrained(tmp_path / "lm")
    (tmp_path / "a.txt").write_text("some text " * 30)
    command = ["score", tmp_path / "a.txt", "-o", tmp_path / "out", "--dtype", "bfloat16", "--batch-size", "3"]
    assert "--dtype describes a model" in run_cli(*command).err
    shapes = []

    def note(module, arguments):
        if isinstance(module, torch.nn.Embedding):
            shapes.append(tuple(arguments[0].shape))

    with torch.nn.modules.module.register_module_forward_pre_hook(note):
        assert run_cli(*command, "--lm", tmp_path / "lm").code == 0
    assert max(shapes) == (3, 48) and "bfloat16" in (tmp_path / "out" / "README.md").read_text()


def test_a_document_scores_the_same_alone_and_in_any_order(model, byte_level):
    lm = TransformerLM(model, byte_level)
    texts = [random_text(size, size) for size in range(1, 200, 7)]
    together, backwards = scores(texts, lm), scores(texts[::-1], lm)[::-1]
    for text, first, second in zip(texts, together, backwards, strict=True):
        np.testing.assert_allclose(first["surprisal"], second["surprisal"], atol=1e-5)
        np.testing.assert_allclose(first["surprisal"], lm.score(text), atol=1e-5)


def test_a_half_precision_model_scores_in_float32(byte_level):
    half, text = random_llama().to(torch.bfloat16), random_text(30, 0)
    values = TransformerLM(half, byte_level).score(text)
    expected = plain_signals(half.float(), byte_level(text)["input_ids"], 1, 2, 48, 12)["surprisal"]
    assert values.dtype == np.float32
    np.testing.assert_allclose(values, expected, atol=1e-4)


@pytest.mark.parametrize(("positions", "window"), [(2048, (2048, 512)), (131072, (2048, 512)), (48, (48, 12))])
def test_default_window(byte_level, positions, window):
    lm = TransformerLM(random_llama(context=positions), byte_level)
    assert (lm.context, lm.stride) == window


def test_fingerprint_follows_weights_config_and_window(model, byte_level):
    changed = random_llama()
    changed.lm_head.weight.data[5, 5] += 1e-3
    models = [model, changed, random_llama(rms_norm_eps=0.1)]
    lms = [*(TransformerLM(each, byte_level) for each in models), TransformerLM(model, byte_level, stride=1)]
    assert len({lm.fingerprint() for lm in lms}) == 4
    assert TransformerLM(random_llama(), byte_level).fingerprint() == lms[0].fingerprint()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"context": 49}, "up to 48"),
        ({"stride": 49}, "stride=49"),
        ({"stride": 0}, "stride=0"),
        ({"device": "x"}, "x"),
        ({"dtype": "int8"}, "float32, bfloat16, float16"),
        ({"batch_size": 0}, "batch_size=0"),
    ],
)
def test_impossible_options(model, byte_level, options, message):
    with pytest.raises(ByteSpanError, match=message):
        TransformerLM(model, byte_level, **options)


def test_a_model_that_looks_ahead_is_refused(byte_level):
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
    torch.manual_seed(0)
    with pytest.raises(ByteSpanError, match="looks ahead"):
        TransformerLM(BertLMHeadModel(BertConfig(vocab_size=258, initializer_range=0.4, **sizes)), byte_level)


def test_a_tokenizer_larger_than_the_model_is_refused(byte_level):
    with pytest.raises(ByteSpanError, match="beyond the model's 200"):
        TransformerLM(random_llama(vocab_size=200), byte_level)
