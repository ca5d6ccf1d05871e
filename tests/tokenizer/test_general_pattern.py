"""The default pattern: what a token may hold."""

import re
import warnings

import plain
import pytest
from hypothesis import given
from paths import corpus
from small_counts import stored

from bytespan_hf import ByteSpanTrainer
from bytespan_hf.evaluation import train_baselines

pytestmark = pytest.mark.filterwarnings("ignore:The (vocabulary|corpus|prefix)")
SETTINGS = {"default": {}, "no prefix": {"continuing_subword_prefix": ""}, "superwords": {"superwords": True}}


def trainer(size=2000, **options):
    return ByteSpanTrainer(size, show_progress=False, **options)


def count_tokens(tokenizer, texts):
    return sum(map(len, getattr(tokenizer, "backend_tokenizer", tokenizer).encode_batch(texts)))


@pytest.fixture(scope="module")
def code():
    """About 800 KB of Python, in files."""
    return corpus("python")


@pytest.mark.parametrize("superwords", [False, True])
@given(plain.awkward_texts)
def test_only_line_ends_follow_a_line_end(superwords, text):
    pieces = plain.pretokens(text, "", "general", superwords)
    assert not any(re.search(rb"[\r\n][^\r\n]", piece) for piece in pieces)


@pytest.mark.parametrize("method", ["pruning", "frequency", "seeding", "incremental"])
def test_every_method_learns_a_word_after_a_bracket_without_the_prefix(method):
    rows = [{"text": "f(name)", "surprisal": [9, 9, 9, 0, 0, 0, 9]}] * 30
    tokenizer = trainer(method=method, pre_tokenizer="general", constraint="combined", threshold=1)
    assert tokenizer.train_from_dataset(rows).tokenize("f(name)") == ["f", "(", "name", ")"]


@pytest.mark.parametrize("name", SETTINGS)
def test_a_prompt_that_stops_at_a_line_end_stops_between_tokens(code, name):
    tokenizer = trainer(**SETTINGS[name]).train_from_iterator(code[::2])
    text = max(code[1::2], key=len)
    whole = tokenizer.encode(text)
    for found in re.finditer(r"\n(?=[^\n]*\S)", text[:3000]):
        prompt = tokenizer.encode(text[: found.end()])
        assert prompt == whole[: len(prompt)]


@pytest.mark.parametrize("name", SETTINGS)
def test_the_assistant_mask_holds_the_answer_alone(texts, name):
    options = {"special_tokens": ["<|start|>"], "eos_token": "<|end|>", **SETTINGS[name]}
    tokenizer = trainer(**options).train_from_iterator(texts)
    tokenizer.chat_template = (
        "{% for m in messages %}<|start|>{{ m.role }}\n"
        "{% generation %}{{ m.content }}<|end|>{% endgeneration %}{% endfor %}"
    )
    for answer in [text.strip()[:80] for text in texts[:50]]:
        chat = [{"role": "assistant", "content": answer}]
        row = tokenizer.apply_chat_template(chat, return_dict=True, return_assistant_tokens_mask=True)
        masked = [token for token, is_answer in zip(row["input_ids"], row["assistant_masks"], strict=True) if is_answer]
        assert tokenizer.decode(masked) == answer + "<|end|>"


def test_word_ids_tell_a_word_from_the_punctuation_before_it(tokenizer):
    def words(encoding, text):
        return [text[slice(*encoding.word_to_chars(word))] for word in sorted(set(encoding.word_ids()))]

    text = "call f(name), then\nstop"
    assert words(tokenizer(text), text) == ["call", " f", "(", "name", "),", " then", "\n", "stop"]
    assert set(tokenizer(["f", "(", "name"], is_split_into_words=True).word_ids()) == {0, 1, 2}


def test_common_words_are_whole_at_the_start_of_a_text_though_no_document_starts_with_them(texts):
    tokenizer = trainer(3000).train_from_iterator(["0 " + " ".join(text.split()) for text in texts])
    for word in ("The", "the", "and", "with"):
        assert tokenizer.tokenize(word) == [word]


def test_on_code_no_prefix_needs_fewer_tokens_than_every_stock_bpe(code):
    training, held_out = [text for index, text in enumerate(code) if index % 5], code[::5]
    ours = count_tokens(trainer(8000, **SETTINGS["no prefix"]).train_from_iterator(training), held_out)
    for pattern in plain.STOCK_PATTERNS:
        assert ours < count_tokens(plain.stock_bpe(training, 8000, pattern), held_out)


def test_few_words_are_learned_for_each_depth_of_indentation(code):
    def indented(tokenizer):
        return sum(bool(re.fullmatch("(##)?ĠĠ+[^Ġ]+", token)) for token in tokenizer.get_vocab())

    ours = trainer(3000).train_from_iterator(code)
    assert 0 < indented(ours) < indented(train_baselines(code, 3000, like=ours)["BPE"]) / 2


def test_a_row_of_emoji_is_cut_into_short_pretokens(tokenizer):
    pieces = tokenizer.backend_tokenizer.pre_tokenizer.pre_tokenize_str("😀" * 1000)
    assert max(len(piece) for piece, _ in pieces) == 32


@pytest.mark.parametrize("superwords", [False, True])
def test_counts_with_the_earlier_default_add_to_default_counts(texts, superwords):
    options = {"threshold": 1, "superwords": superwords}
    rows = [{"text": text, "surprisal": [2] * len(text.encode())} for text in texts[:6]]
    old, new = trainer(pre_tokenizer="words", **options).count(rows[:3]), trainer(**options).count(rows[3:])
    with pytest.warns(UserWarning, match='pre_tokenizer="words", an earlier default'):
        total = old + new
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert new + old == total
    assert total.settings.pre_tokenizer == "words"
    _, arrays = stored(total)
    assert arrays["lengths"] @ arrays["counts"] == total.bytes == old.bytes + new.bytes
    tokenizer = trainer(900, **options).train_from_counts(total)
    assert tokenizer.decode(tokenizer.encode(texts[0])) == texts[0]


def test_a_trainer_that_names_the_earlier_default_takes_default_counts(texts):
    counts = trainer().count_text(texts[:10])
    with pytest.warns(UserWarning, match='cut again to match pre_tokenizer="words"'):
        tokenizer = trainer(900, pre_tokenizer="words").train_from_counts(counts)
    assert tokenizer.training_record["settings"]["pre_tokenizer"] == "words"


def test_baselines_take_the_cuts_of_training_and_the_best_stock_pattern(code, tokenizer):
    code = code[::3]
    baselines = train_baselines(iter(code), 1500, like=tokenizer, stock=True)
    tokens = {each: count_tokens(plain.stock_bpe(code, 1500, each), code) for each in plain.STOCK_PATTERNS}
    best = min(tokens, key=tokens.get)
    first, *_, same_cuts, longest_prefix = baselines
    assert (first, same_cuts, longest_prefix) == (f"BPE ({best})", "BPE", "BPE-WP")
    assert {"BPE (cl100k)", "BPE (o200k)"} & set(baselines)
    assert count_tokens(baselines[f"BPE ({best})"], code) == tokens[best]
    pieces = baselines["BPE"].pre_tokenizer.pre_tokenize_str("f(name")
    assert [piece for piece, _ in pieces] == ["f", "(", "name"]
