"""The GGUF export, in the real llama.cpp and in our copy of its matching."""

import json
import os
import subprocess
import sys
import warnings
from functools import cache
from pathlib import Path

import consumers
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st
from paths import FIXTURES, ROOT
from small_tokenizers import spell, unspell
from tokenizers import AddedToken, Tokenizer, decoders, models, pre_tokenizers

from bytespan_hf import ByteSpanError, ByteSpanTrainer, export
from bytespan_hf.exporting.agreement import LongestMatch

NORMALIZER = "the normalizer changes the text"
ADDED_TOKEN = "an added token is found differently"
DIGITS = "a token matches across a cut in a number"
LENGTH_CAP = "a token matches across a cut that a length cap made"
PART_OF_CHARACTER = "a token that ends inside a character matches across a cut"
ADDED = ["<tool>", " the", "新しい", "\n\n", "l>x", "a\\b"]
# Serves a model on loopback, and prints its answers to these requests.
SERVER = """
import json, sys, xllamacpp
parameters = xllamacpp.CommonParams()
parameters.model.path, parameters.hostnames, parameters.n_ctx = sys.argv[1], ["127.0.0.1"], 256
parameters.cpuparams.n_threads = parameters.cpuparams_batch.n_threads = 1
server = xllamacpp.Server(parameters)
handlers = {False: server.handle_completions, True: server.handle_chat_completions}
print(json.dumps([handlers["messages" in request](request) for request in json.loads(sys.argv[2])]))
"""


@pytest.fixture(scope="module")
def trained(texts):
    @cache
    def train(**options):
        options = {"continuing_subword_prefix": "", "show_progress": False} | options
        numbers = [" ".join(str(n * 37) for n in range(300))]
        return ByteSpanTrainer(1200, **options).train_from_iterator(texts[::4] + numbers)

    return train


@cache
def cuts_of(pattern):
    trainer = ByteSpanTrainer(260, continuing_subword_prefix="", pre_tokenizer=pattern, show_progress=False)
    return trainer.train_from_iterator(["the cat", "the dog"] * 20).backend_tokenizer.pre_tokenizer


def by_hand(*tokens, added=(), pattern="words"):
    """A tokenizer with every byte and just these tokens."""
    spellings = [spell(token) for token in (*(bytes([byte]) for byte in range(256)), *tokens)]
    ids = {spelling: index for index, spelling in enumerate(spellings)}
    tokenizer = Tokenizer(models.WordPiece(ids, continuing_subword_prefix="", max_input_chars_per_word=1024))
    tokenizer.pre_tokenizer = cuts_of(pattern)
    tokenizer.decoder = decoders.ByteLevel()
    tokenizer.add_tokens(list(added))
    return tokenizer


def export_with_warnings(tokenizer, path, texts=None):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = export(tokenizer, "gguf", path, texts=texts)
    return result, [str(warning.message) for warning in caught if warning.category is UserWarning]


@pytest.fixture(scope="module")
def awkward(trained, tmp_path_factory):
    """A tokenizer with awkward added tokens, our matcher for it, and llama.cpp's."""
    tokenizer = Tokenizer.from_str(trained().backend_tokenizer.to_str())
    tokenizer.add_tokens(ADDED)
    path = tmp_path_factory.mktemp("gguf") / "vocabulary.gguf"
    export_with_warnings(tokenizer, path)
    return tokenizer, LongestMatch(tokenizer), consumers.LlamaVocabulary(path)


@pytest.mark.integration
@given(st.lists(st.one_of(plain.awkward_texts, st.sampled_from([*ADDED, "<|unk|>", "x", "\\", "ing"]))).map("".join))
def test_our_matching_is_llama_cpps(awkward, text):
    _, matcher, real = awkward
    assert list(matcher.encode_batch([text])) == [real.encode(text)]


@given(st.lists(st.sampled_from(["a", "b", "é"]), max_size=30).map("".join))
def test_our_matching_takes_the_longest_token(text):
    tokens = [b"ab", b"abab", b"aaa", b"b\xc3", b"\xa9a", b"baab"]
    pieces, rest = [], text.encode()
    while rest:
        pieces.append(max([rest[:1], *filter(rest.startswith, tokens)], key=len))
        rest = rest[len(pieces[-1]) :]
    matcher = LongestMatch(by_hand(*tokens))
    assert [matcher.token_bytes[index] for index in next(matcher.encode_batch([text]))] == pieces


@pytest.mark.integration
def test_each_id_has_its_bytes_and_only_special_tokens_are_hidden(awkward):
    tokenizer, _, real = awkward
    for token, index in tokenizer.get_vocab().items():
        assert real.piece(index) == (token.encode() if token in ADDED else unspell(token))
        assert (real.piece(index, special=False) == b"") == (index < 3)
        assert real.ends_generation(index) == (token == "<|endoftext|>")


@pytest.mark.integration
def test_a_learned_token_that_looks_special_is_plain_text(tmp_path):
    export_with_warnings(by_hand(b"</s>", b"[EOS]", pattern="none"), tmp_path / "v.gguf")
    real = consumers.LlamaVocabulary(tmp_path / "v.gguf")
    assert [(real.piece(i, special=False), real.ends_generation(i)) for i in (256, 257)] == [
        (b"</s>", False),
        (b"[EOS]", False),
    ]


@pytest.mark.integration
@pytest.mark.parametrize("options", [{}, {"max_digits": 1}, {"method": "seeding", "pre_tokenizer": "words"}])
def test_the_words_pattern_agrees_on_held_out_prose_and_code(trained, texts, tmp_path, options):
    tokenizer = trained(**options)
    documents = texts[1::4] + [Path(module.__file__).read_text("utf-8") for module in (json.decoder, warnings)]
    result, messages = export_with_warnings(tokenizer, tmp_path / "v.gguf", documents)
    real = consumers.LlamaVocabulary(tmp_path / "v.gguf")
    assert [real.encode(text) for text in documents] == tokenizer(documents)["input_ids"]
    assert (messages, result["documents"], result["share"], result["differences"]) == ([], len(documents), 1, {})


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"continuing_subword_prefix": "##"}, "a second one with '##'"),
        ({"add_prefix_space": True}, "prefix space"),
        *(({"pre_tokenizer": name}, "across the pattern's cuts, as in") for name in ("gpt2", "cl100k", "o200k")),
    ],
)
def test_a_tokenizer_whose_ids_cannot_agree_is_refused(trained, tmp_path, options, reason):
    with pytest.raises(ByteSpanError, match=f"{reason}.*--no-prefix --pre-tokenizer general"):
        export(trained(**options), "gguf", tmp_path / "v.gguf")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.integration
@pytest.mark.parametrize(
    ("options", "warning", "text", "cause"),
    [
        ({"normalizer": "nfc"}, "no normalizer", "cafe\u0301", NORMALIZER),
        ({"pre_tokenizer": "none"}, "until a length cap", "x" * 62 + " the statement", LENGTH_CAP),
        ({"max_digits": 2}, "numbers into groups", " ".join(map(str, range(9000, 9999))), DIGITS),
    ],
    ids=["normalizer", "no pattern", "digits"],
)
def test_one_that_agrees_in_part_warns_and_reports_its_share(trained, tmp_path, options, warning, text, cause):
    tokenizer = trained(**options)
    result, (message,) = export_with_warnings(tokenizer, tmp_path / "v.gguf", ["café 12", text])
    assert warning in message and (result["share"], list(result["differences"])) == (0.5, [cause])
    assert consumers.LlamaVocabulary(tmp_path / "v.gguf").encode(text) != tokenizer.encode(text)


@pytest.mark.parametrize(
    ("tokens", "added", "text", "cause"),
    [
        ([b"---"], [], "é " + "-" * 300, LENGTH_CAP),
        ([b"---"], ["<x>"], "-<x>" + "-" * 300, LENGTH_CAP),
        ([b"n\xc3"], [], "n×", PART_OF_CHARACTER),
        ([], [AddedToken("<x>", lstrip=True)], "a <x>", ADDED_TOKEN),
        ([], [AddedToken("<x>", rstrip=True)], "<x> ", ADDED_TOKEN),
        ([], [AddedToken("xy", single_word=True)], "axy", ADDED_TOKEN),
    ],
    ids=range(6),
)
def test_each_difference_is_named(tmp_path, tokens, added, text, cause):
    tokenizer = by_hand(*tokens, added=added)
    result, messages = export_with_warnings(tokenizer, tmp_path / "v.gguf", [text, text, "fine"])
    assert (result["agreeing"], result["differences"][cause]["documents"]) == (1, 2)
    assert len(messages) == (cause == ADDED_TOKEN)


def test_a_vocabulary_that_is_not_ours_is_refused(tmp_path):
    tokenizer = by_hand()
    tokenizer.model = models.WordPiece({"a": 0}, continuing_subword_prefix="")
    with pytest.raises(ByteSpanError, match="lacks a token for some byte"):
        export(tokenizer, "gguf", tmp_path / "v.gguf")
    tokenizer.pre_tokenizer = pre_tokenizers.BertPreTokenizer()
    with pytest.raises(ByteSpanError, match="not as ByteSpanTrainer writes"):
        export(tokenizer, "gguf", tmp_path / "v.gguf")


@pytest.mark.integration
def test_chat_templates_are_kept_and_a_template_of_tokens_is_warned_of(trained, tmp_path):
    tokenizer = trained(bos_token="<s>", template="<s> $A")
    tokenizer.chat_template = {"default": "{{ messages }}", "tool_use": "{{ tools }}"}
    _, (message,) = export_with_warnings(tokenizer, tmp_path / "v.gguf")
    real = consumers.LlamaVocabulary(tmp_path / "v.gguf")
    assert (real.chat_template(), real.chat_template(b"tool_use")) == (b"{{ messages }}", b"{{ tools }}")
    assert "Write <s> into the prompt" in message and real.bos() == tokenizer.bos_token_id
    assert real.encode("<s>the cat", add_special=True) == tokenizer.encode("the cat")


def test_the_command_reports_the_share(run_cli, tmp_path):
    by_hand(b"---").save(str(tmp_path / "tokenizer.json"))
    for name, text in {"a.txt": "one", "b.txt": "two", "c.txt": "-" * 300}.items():
        (tmp_path / name).write_text(text)
    result = run_cli("export", tmp_path, "--to", "gguf", "--text", *tmp_path.glob("*.txt"), "-o", tmp_path / "v.gguf")
    assert "agree on 2 of 3 documents (66.66%).\n  In 1, a token matches across a cut that a length cap" in result.out
    result = run_cli("export", FIXTURES / "v1-tokenizer", "--to", "gguf", "-o", tmp_path / "no.gguf")
    assert result.code == 1 and "--no-prefix" in result.err


@pytest.mark.integration
def test_a_converted_llama_writes_the_same_greedy_text(trained, texts, tmp_path):
    import torch
    from transformers import LlamaConfig, LlamaForCausalLM

    checkout, tokenizer = consumers.installed("llama.cpp"), trained(bos_token="<s>")
    tokenizer.chat_template = "<s>{% for m in messages %}{{ m.role }}: {{ m.content }}\n{% endfor %}assistant:"
    torch.manual_seed(0)
    sizes = {"hidden_size": 64, "intermediate_size": 128, "num_hidden_layers": 2, "num_attention_heads": 2}
    # The embeddings are padded past the vocabulary, as is usual.
    config = LlamaConfig(vocab_size=1216, bos_token_id=None, eos_token_id=tokenizer.eos_token_id, **sizes)
    model = LlamaForCausalLM(config)
    prompts = ["The statement", "def naïve(x):\n    return", "It's 42 [PAD1210] 中文"]
    chat = [{"role": "user", "content": "What is a class?"}]
    rendered = [*prompts, tokenizer.apply_chat_template(chat, tokenize=False)]
    # It learns a different text after each prompt, so that no choice is a near tie.
    rows = [tokenizer.encode(f"{prompt} é😀 {text}")[:56] for prompt, text in zip(rendered, texts[5:], strict=False)]
    optimizer, batch = torch.optim.Adam(model.parameters(), 1e-2), torch.tensor(rows)
    for _ in range(80):
        model(batch, labels=batch).loss.backward()
        optimizer.step()
        optimizer.zero_grad()
    model.save_pretrained(tmp_path)
    tokenizer.save_pretrained(tmp_path)

    def run(*arguments):
        environment = os.environ | {"HF_HUB_OFFLINE": "1"}
        done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, env=environment)
        assert done.returncode == 0, done.stderr[-3000:]
        return done.stdout

    run(ROOT / "examples/convert_to_gguf.py", checkout, tmp_path, "--outfile", tmp_path / "m.gguf", "--outtype", "f32")
    greedy = {"max_tokens": 24, "temperature": 0}
    requests = [*({"prompt": prompt} | greedy for prompt in prompts), {"messages": chat} | greedy]
    requests.append({"prompt": prompts[0], "json_schema": {"enum": ["naïve 中文"]}} | greedy)
    *answers, constrained = json.loads(run("-c", SERVER, tmp_path / "m.gguf", json.dumps(requests)))
    for prompt, answer in zip(rendered, answers, strict=True):
        inputs = tokenizer(prompt, return_tensors="pt")
        length = inputs["input_ids"].shape[1]
        written = tokenizer.decode(model.generate(**inputs, max_new_tokens=24, do_sample=False)[0, length:])
        (choice,) = answer["choices"]
        assert choice.get("message", {"content": choice.get("text")})["content"] == written
        assert answer["usage"]["prompt_tokens"] == length and written.startswith(" é😀 ")
    assert json.loads(constrained["choices"][0]["text"]) == "naïve 中文"


def test_further_ends_of_the_generation_config_are_written_or_named(trained, tmp_path):
    from gguf import GGUFReader

    tokenizer = trained(special_tokens=("</s>", "<turn>", "<tool>", "<more>"))
    tokenizer.save_pretrained(tmp_path)
    (tmp_path / "generation_config.json").write_text(json.dumps({"eos_token_id": [0, 1, 2, 3]}))
    with pytest.warns(UserWarning, match=r"will not stop at the ids \[3\]"):
        export(tmp_path, "gguf", tmp_path / "v.gguf")
    fields = GGUFReader(tmp_path / "v.gguf").fields
    assert [fields[f"tokenizer.ggml.{role}_token_id"].contents() for role in ("eos", "eot", "eom")] == [0, 1, 2]


def test_ends_that_llama_cpp_knows_by_name_need_no_place_and_no_warning(trained, tmp_path, recwarn):
    from gguf import GGUFReader

    trained(special_tokens=("</s>", "<|im_end|>", "<tool>", "<more>")).save_pretrained(tmp_path)
    (tmp_path / "generation_config.json").write_text(json.dumps({"eos_token_id": [0, 1, 2, 3]}))
    export(tmp_path, "gguf", tmp_path / "v.gguf")
    assert not any("will not stop" in str(each.message) for each in recwarn)
    fields = GGUFReader(tmp_path / "v.gguf").fields
    assert [fields[f"tokenizer.ggml.{role}_token_id"].contents() for role in ("eot", "eom")] == [2, 3]


def test_a_dataset_can_be_the_text_to_compare_on(trained, texts, tmp_path):
    from datasets import Dataset

    dataset = Dataset.from_dict({"text": texts[:3], "id": [1, 2, 3]})
    for rows in (dataset, dataset.to_iterable_dataset()):
        assert export(trained(), "gguf", tmp_path / "v.gguf", texts=rows)["documents"] == 3
