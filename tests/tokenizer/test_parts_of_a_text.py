"""What code for fine-tuning and evaluation assumes: that a part of a text has the ids that it has in the whole."""

import re

import plain
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from paths import blocks
from transformers import AutoTokenizer, NoBadWordsLogitsProcessor

from bytespan_hf import ByteSpanTrainer

CHAT = [f"user\nIs {n} A or B? Say yes.\nassistant\nThe answer: (A) yes\nAnswer: no\nyes\nA" for n in range(30)]
QUESTION = "user\nWhich?\nassistant\n"


@pytest.fixture(scope="module", params=["##", ""], ids=["default", "no prefix"])
def loaded(request, texts, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tokenizer")
    trainer = ByteSpanTrainer(2500, continuing_subword_prefix=request.param, show_progress=False)
    trainer.train_from_iterator(texts + CHAT + plain.AWKWARD * 3).save_pretrained(folder)
    return AutoTokenizer.from_pretrained(folder)


real_words = st.lists(st.sampled_from(["The", " the", "object", "(", ".", "\n", '"', "42", "##", "    "]), max_size=12)


@settings(max_examples=100)
@given(text=st.one_of(plain.awkward_texts, real_words.map("".join)))
def test_a_text_that_is_split_at_any_cut_of_training_encodes_as_its_two_parts_do(loaded, text):
    backend, data = loaded.backend_tokenizer, text.encode()
    whole, cut = backend.encode(text).ids, 0
    for piece in plain.pretokens(text, backend.model.continuing_subword_prefix, "general"):
        cut += len(piece)
        assert backend.encode(data[:cut].decode()).ids + backend.encode(data[cut:].decode()).ids == whole


@pytest.mark.parametrize(
    ("prompt", "reply"),
    [(QUESTION, "The object"), ("print(", "object)"), ("self.", "name"), ('{"', 'name": 1}'), ("Answer: (", "A)")],
)
def test_a_prompt_and_its_reply_can_be_encoded_apart(loaded, prompt, reply):
    assert loaded.encode(prompt) + loaded.encode(reply) == loaded.encode(prompt + reply)


@pytest.mark.parametrize("answer", ["A", "yes"])
def test_the_logit_of_an_answer_is_that_of_the_word_alone(loaded, answer):
    assert loaded.encode(answer) == [loaded.encode(QUESTION + answer)[-1]] == [loaded.convert_tokens_to_ids(answer)]


def test_a_response_template_is_found_after_a_line_end(loaded):
    template, ids = loaded.encode("Answer:"), loaded.encode("Hi.\nAnswer: no")
    assert any(ids[start : start + len(template)] == template for start in range(len(ids)))


@pytest.mark.parametrize("before", ["Hi.\n", "Hi (", 'Hi "', "Hi. "])
def test_a_bad_word_is_blocked_after_a_line_end_a_bracket_or_a_quote(loaded, before):
    *prompt, word = loaded.encode(before + "The")
    block = NoBadWordsLogitsProcessor([loaded.encode("The"), loaded.encode(" The")])
    assert block(torch.tensor([prompt]), torch.zeros(1, len(loaded)))[0, word] == -torch.inf


def recipes(tokenizer):
    """The functions of the Serving page."""
    variables = {"tokenizer": tokenizer}
    for block in blocks("docs/serving.md", "python"):
        if re.search("def (safe_pieces|token_chunks)|clean_up_tokenization =", block):
            exec(block, variables)
    return variables


@given(text=plain.awkward_texts)
def test_the_pieces_of_the_manual_encode_as_the_whole_text_does(loaded, text):
    pieces = recipes(loaded)["safe_pieces"](text)
    assert [index for piece in pieces for index in loaded.encode(piece)] == loaded.encode(text)


def test_the_chunks_of_the_manual_encode_to_the_ids_that_they_came_from(loaded, texts):
    text = "\n".join(texts[:20])
    chunks = [loaded.encode(chunk) for chunk in recipes(loaded)["token_chunks"](loaded, text, 128)]
    assert [index for chunk in chunks for index in chunk] == loaded.encode(text)
    assert max(map(len, chunks)) == 128


def test_the_manual_keeps_decoding_exact_when_other_code_asks_for_clean_up(loaded):
    tokenizer = AutoTokenizer.from_pretrained(loaded.name_or_path)
    ids = tokenizer.encode("x != y")
    assert tokenizer.decode(ids, clean_up_tokenization_spaces=True) == "x!= y"
    recipes(tokenizer)
    assert tokenizer.decode(ids, clean_up_tokenization_spaces=True) == "x != y"


def test_the_manual_retrains_a_reloaded_tokenizer_losslessly(loaded, texts):
    variables = {"tokenizer": loaded, "texts": texts}
    (block,) = blocks("docs/limits.md", "python")
    exec(block, variables)
    assert variables["new"].decode(variables["new"].encode("### 任何 text")) == "### 任何 text"
    assert variables["new"].special_tokens_map == loaded.special_tokens_map
