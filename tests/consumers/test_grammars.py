"""Libraries for constrained generation: the bytes that they give each id, and a JSON schema over our ids."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from paths import blocks
from small_tokenizers import unspell

from bytespan_hf import ByteSpanTrainer, export

pytestmark = pytest.mark.integration
SCHEMA = json.dumps(
    {
        "type": "object",
        "properties": {"statement": {"type": "string"}, "count": {"type": "integer"}},
        "required": ["statement", "count"],
        "additionalProperties": False,
    }
)
VALID = '{"statement": "### The naïve expression 中文 😀 evaluates", "count": 1024}'
INVALID = VALID.replace("1024", "many")
SPECIALS = 3
# Loads me/tokenizer from the Hub's cache, and prints the ids that it has for each of these bytes.
OUTLINES_LOADER = """
import json, sys, outlines_core
vocabulary = outlines_core.Vocabulary.from_pretrained("me/tokenizer")
print(json.dumps([vocabulary.get(bytes.fromhex(piece)) for piece in json.load(sys.stdin)]))
"""


@pytest.fixture(scope="module")
def without_prefix(stats):
    return ByteSpanTrainer(1500, continuing_subword_prefix="", show_progress=False).train_from_dataset(stats)


@pytest.fixture(scope="module", params=["saved", "exported"])
def loaded(request, without_prefix, tmp_path_factory):
    from transformers import AutoTokenizer

    folder = tmp_path_factory.mktemp("tokenizer")
    without_prefix.save_pretrained(folder) if request.param == "saved" else export(
        without_prefix, "tokenizers-1", folder
    )
    return AutoTokenizer.from_pretrained(folder)


def right_bytes(tokenizer):
    """Of each id after the special ones."""
    prefix = tokenizer.backend_tokenizer.model.continuing_subword_prefix
    tokens = tokenizer.convert_ids_to_tokens(range(SPECIALS, len(tokenizer)))
    return [unspell(token.removeprefix(prefix) or token) for token in tokens]


def verdicts(tokenizer, start):
    """Whether the valid and the invalid text are accepted. `start()` gives a function that is asked about each id."""
    return [all(map(start(), [*tokenizer.encode(text), tokenizer.eos_token_id])) for text in (VALID, INVALID)]


def xgrammar_verdicts(tokenizer, info):
    import xgrammar

    grammar = xgrammar.GrammarCompiler(info, max_threads=1).compile_json_schema(SCHEMA)

    def start():
        matcher, mask = xgrammar.GrammarMatcher(grammar), xgrammar.allocate_token_bitmask(1, len(tokenizer))

        def accepts(token):
            matcher.fill_next_token_bitmask(mask)
            return mask[0, token // 32].item() >> token % 32 & 1 and matcher.accept_token(token)

        return accepts

    return verdicts(tokenizer, start)


def llguidance_verdicts(tokenizer, table):
    from llguidance import LLMatcher

    def start():
        matcher = LLMatcher(table, LLMatcher.grammar_from_json_schema(SCHEMA), log_level=0)
        return lambda token: matcher.compute_logit_bias()[token] and matcher.consume_token(token)

    return verdicts(tokenizer, start)


def outlines_verdicts(tokenizer, pieces):
    import outlines_core

    vocabulary = outlines_core.Vocabulary(tokenizer.eos_token_id, {})
    for token, piece in enumerate(pieces, SPECIALS):
        vocabulary.insert(piece, token)
    index = outlines_core.Index(outlines_core.json_schema.build_regex_from_schema(SCHEMA), vocabulary)

    def start():
        guide = outlines_core.Guide(index)
        return lambda token: token in guide.get_tokens() and (token == tokenizer.eos_token_id or guide.advance(token))

    return verdicts(tokenizer, start)


def test_xgrammar_reads_a_tokenizer_with_no_prefix(loaded):
    info = pytest.importorskip("xgrammar").TokenizerInfo.from_huggingface(loaded)
    assert info.decoded_vocab[SPECIALS:] == right_bytes(loaded)
    assert xgrammar_verdicts(loaded, info) == [True, False]


def test_llguidance_reads_a_tokenizer_with_no_prefix(loaded):
    from llguidance.hf import from_tokenizer

    table = from_tokenizer(loaded)
    # It keeps the byte 0xff, which no text has, to mark special tokens.
    expected = [piece.replace(b"\xff", b"") for piece in right_bytes(loaded)]
    assert [table.decode_bytes([token]) for token in range(SPECIALS, len(loaded))] == expected
    assert llguidance_verdicts(loaded, table) == [True, False]


def run_outlines_loader(tokenizer, home):
    """It takes only Hub names, so it gets a filled cache, in a process with no network."""
    isolated = ["unshare", "--map-root-user", "--net"]
    if not shutil.which("unshare") or subprocess.run([*isolated, "true"], capture_output=True).returncode:
        pytest.skip("needs a network namespace")
    repository = home / ".cache/huggingface/hub/models--me--tokenizer"
    tokenizer.save_pretrained(repository / "snapshots/0")
    (repository / "snapshots/0/generation_config.json").write_text(json.dumps({"eos_token_id": tokenizer.eos_token_id}))
    (repository / "refs").mkdir()
    (repository / "refs/main").write_text("0")
    variables = {"PATH": os.environ["PATH"], "HOME": str(home), "HF_HOME": str(home / ".cache/huggingface")}
    pieces = json.dumps([piece.hex() for piece in right_bytes(tokenizer)])
    command = [*isolated, sys.executable, "-c", OUTLINES_LOADER]
    return subprocess.run(command, input=pieces, env=variables, capture_output=True, text=True)


def test_outlines_core_loads_a_tokenizer_with_no_prefix(loaded, tmp_path):
    result = run_outlines_loader(loaded, tmp_path)
    assert json.loads(result.stdout or "0") == [[token] for token in range(SPECIALS, len(loaded))], result.stderr


def test_outlines_core_accepts_the_ids(without_prefix):
    assert outlines_verdicts(without_prefix, right_bytes(without_prefix)) == [True, False]


def test_the_loaders_get_a_prefix_wrong_as_the_manual_says(tokenizer, tmp_path):
    from llguidance.hf import from_tokenizer

    info = pytest.importorskip("xgrammar").TokenizerInfo.from_huggingface(tokenizer)
    assert info.decoded_vocab[tokenizer.convert_tokens_to_ids("##a")] == b"##a"
    assert (
        xgrammar_verdicts(tokenizer, info) == llguidance_verdicts(tokenizer, from_tokenizer(tokenizer)) == [False] * 2
    )
    assert "processor" in run_outlines_loader(tokenizer, tmp_path).stderr


def test_the_recipes_of_the_manual_run(tokenizer, tmp_path, monkeypatch):
    from transformers import AutoTokenizer, LlamaConfig, LlamaForCausalLM

    pytest.importorskip("xgrammar")
    monkeypatch.chdir(tmp_path)
    tokenizer.save_pretrained("my-tokenizer")
    Path("held_out.txt").write_text(VALID, "utf-8")
    variables = {"tokenizer": AutoTokenizer.from_pretrained("my-tokenizer")}
    for block in blocks("docs/serving.md", "python"):
        exec(block, variables)
    assert variables["result"]["share"] == 1
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
    model = LlamaForCausalLM(LlamaConfig(vocab_size=len(tokenizer), **sizes))
    for prompt in ("call f(na", "the stateme", "a\n#"):
        assert variables["generate_with_healing"](model, tokenizer, prompt, max_new_tokens=3).startswith(prompt)
    assert variables["info"].decoded_vocab == [b""] * SPECIALS + right_bytes(tokenizer)
    assert xgrammar_verdicts(tokenizer, variables["info"]) == [True, False]
    assert outlines_verdicts(tokenizer, variables["table"][SPECIALS:]) == [True, False]
