"""Each measure on cases small enough to work out from its definition, and against plain versions on real text."""

import math
import random
from collections import Counter

import numpy as np
import pytest
from datasets import Dataset, DatasetDict
from small_tokenizers import (
    BYTE_LEVEL,
    CONTINUATIONS,
    STARTS,
    assembled,
    byte_wordpiece,
    like_bert,
    morphology_file,
    numbered,
)
from tokenizers import models, normalizers, pre_tokenizers, processors
from transformers import PreTrainedTokenizerFast

from bytespan_hf import ByteSpanError, evaluate, read_files
from bytespan_hf.evaluation import compare, train_baselines, vocabulary_overlap


def unigram():
    # These scores make the best path the one that longest-prefix matching takes on the words below.
    pieces = [("<unk>", 0.0), *(("▁" + text, -1.0) for text in STARTS), *((text, -2.0) for text in CONTINUATIONS)]
    return models.Unigram(pieces, unk_id=0)


def like_llama():
    return assembled(unigram(), None, normalizers.Sequence([normalizers.Prepend("▁"), normalizers.Replace(" ", "▁")]))


def like_roberta():
    tokenizer = byte_wordpiece()
    tokenizer.post_processor = processors.RobertaProcessing(("[UNK]", 0), ("[UNK]", 0), trim_offsets=True)
    return tokenizer


FAMILIES = {
    "byte-level": byte_wordpiece,
    "another prefix": lambda: byte_wordpiece(prefix="@@@"),
    "trimmed offsets": like_roberta,
    "BERT": like_bert,
    "XLM-R": lambda: assembled(unigram(), pre_tokenizers.Metaspace()),
    "Llama 2": like_llama,
}


def test_text_measures_by_hand():
    # " undoable cats cats" is undo ##able cats cats: four tokens, three pre-tokens, 19 bytes.
    scores = evaluate(byte_wordpiece(), [" undoable cats", "", None, " cats"])
    assert scores["fertility"] == pytest.approx(4 / 3)
    assert scores["bytes_per_token"] == pytest.approx(19 / 4)
    assert scores["renyi_efficiency"] == pytest.approx(math.log(2 * 0.25**2.5 + 0.5**2.5) / -1.5 / math.log(3))
    assert scores["documents"] == 2
    assert not scores.keys() & {"languages", "morph_alignment", "cognitive_plausibility"}


def test_fertility_counts_plain_pretokens_whatever_the_tokenizers_own():
    # BERT sees three words, none known. The plain pre-tokenizer sees "ab", "12", " ", " c" and "é".
    scores = evaluate(like_bert(), ["ab12  c", "é"])
    assert (scores["tokens"], scores["unknown_tokens"], scores["fertility"]) == (3, 3, 3 / 5)
    assert scores["bytes_per_token"] == 3
    assert scores["renyi_efficiency"] is None


def test_text_that_a_tokenizer_drops_has_no_bytes_per_token():
    assert evaluate(like_bert(), ["  "])["bytes_per_token"] is None


def test_languages_are_pooled_overall_and_averaged_apart():
    data = Dataset.from_dict({"text": [" cat cat cat", " undoable", " cats", ""], "Language": ["a", "b", None, "c"]})
    scores = evaluate(byte_wordpiece(), data)
    assert {name: each["fertility"] for name, each in scores["languages"].items()} == {"a": 1, "b": 2, "(none)": 1}
    assert scores["fertility"] == pytest.approx(6 / 5)
    assert scores["mean_fertility"] == pytest.approx(4 / 3)
    with pytest.raises(ByteSpanError, match="no column 'script'"):
        evaluate(byte_wordpiece(), data, language_column="script")


@pytest.mark.parametrize("family", FAMILIES)
def test_morphology_by_hand_in_every_spelling(family, tmp_path):
    rows = [
        ("un+do+able", "A"),  # undo|able: one hit, of two gold cuts and one made.
        ("re+do", "A"),  # re|do: one hit, of one and one.
        ("cat+s", "A"),  # cats: no hit, of one and none. In the vocabulary whole.
        ("re+do+ing", "B"),  # re|doing: one hit, of two and one.
        ("red+o", "B"),  # re|do: no hit, of one and one. Not covered.
    ]
    scores = evaluate(FAMILIES[family](), morphology=morphology_file(tmp_path, rows))
    assert scores["morph_coverage"] == pytest.approx(4 / 5)
    assert scores["morph_alignment"] == pytest.approx((4 / 5 + 2 / 3) / 2)
    assert scores["boundary_f1"] == pytest.approx((4 / 6 + 2 / 5) / 2)


def test_boundaries_are_between_characters_and_cuts_inside_one_are_wrong(tmp_path):
    tokenizer = byte_wordpiece(["é", "caf"], ["té"])
    # é|té is right. caf|(half of é)|(half of é)|s makes three cuts, of which the last is right.
    scores = evaluate(tokenizer, morphology=morphology_file(tmp_path, [("é+té", "A"), ("café+s", "A")]))
    assert scores["morph_alignment"] == 1
    assert scores["boundary_f1"] == pytest.approx(2 * 2 / (2 + 4))


def test_segments_are_normalized_as_the_tokenizer_would(tmp_path):
    scores = evaluate(like_bert(), morphology=morphology_file(tmp_path, [("RÉ+Do", "A")]))
    assert (scores["morph_coverage"], scores["morph_alignment"]) == (1, 1)


def test_an_end_of_word_suffix_belongs_to_the_last_segment(tmp_path):
    model = models.BPE(numbered(["a", "b", "ab", "c</w>"]), [("a", "b")], end_of_word_suffix="</w>")
    gold = morphology_file(tmp_path, [("ab+c", "A"), ("a+b", "A")])
    assert evaluate(assembled(model, pre_tokenizers.Whitespace()), morphology=gold)["morph_coverage"] == 1 / 2


def test_alignment_without_a_covered_word_is_none_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="morph_alignment has no value"):
        scores = evaluate(byte_wordpiece(), morphology=morphology_file(tmp_path, [("dog+s", "A")]))
    # do|g|s
    assert (scores["morph_alignment"], scores["morph_coverage"], scores["boundary_f1"]) == (None, 0, 2 / 3)


def test_cognitive_plausibility_by_hand(tmp_path):
    # In both groups chunkability is 1/4, 1/2 and 3/4. The correlations are -1, 1/2, 1 and 0.
    rows = ["dozy,W,700,0.7", "redo,W,600,0.9", "cats,W,500,0.8", "reqq,N,500,0.9", "undo,N,700,0.9", "catq,N,600,0.6"]
    (tmp_path / "l.csv").write_text("\n".join(["spelling,lexicality,rt,accuracy", *rows]))
    scores = evaluate(byte_wordpiece(), lexical_decision=tmp_path / "l.csv")
    assert scores["cognitive_plausibility"] == pytest.approx(2.5 / 4)
    with pytest.warns(UserWarning, match="same number of tokens per character"):
        assert evaluate(byte_wordpiece([], []), lexical_decision=tmp_path / "l.csv")["cognitive_plausibility"] is None


def test_text_measures_equal_a_plain_count(tokenizer, texts):
    rng = random.Random(0)
    noise = ["".join(rng.choices("ab #\n'é猫🙂1", k=rng.randrange(60))) for _ in range(200)]
    documents = [*texts[:30], *noise]
    labels = [rng.choice("xyz") for _ in documents]
    stream = Dataset.from_dict({"text": documents, "group": labels}).to_iterable_dataset(num_shards=3)
    scores = evaluate(tokenizer, stream, language_column="group")
    for label, found in [("xyz", scores), *scores["languages"].items()]:
        chosen = [text for text, own in zip(documents, labels, strict=True) if own in label]
        counts = Counter(token for text in chosen for token in tokenizer.tokenize(text))
        total = counts.total()
        assert found["fertility"] == total / sum(len(BYTE_LEVEL.pre_tokenize_str(text)) for text in chosen)
        assert found["bytes_per_token"] == len("".join(chosen).encode()) / total
        entropy = math.log2(sum((count / total) ** 2.5 for count in counts.values())) / (1 - 2.5)
        assert found["renyi_efficiency"] == pytest.approx(entropy / math.log2(len(counts)))


def test_boundary_f1_equals_a_plain_count_over_bytes(tmp_path):
    rng = random.Random(1)

    def piece():
        return "".join(rng.choices("abé猫", k=rng.randint(1, 3)))

    words = [[piece() for _ in range(rng.randint(1, 3))] for _ in range(300)]
    bpe = train_baselines([" " + piece() + piece() for _ in range(30)], 600)["BPE"]
    hits = boundaries = 0
    for segments in words:
        gold = set(np.cumsum([len(segment.encode()) for segment in segments])[:-1] + 1)
        made = set(np.cumsum([len(token) for token in bpe.encode(" " + "".join(segments)).tokens])[:-1])
        hits, boundaries = hits + len(gold & made), boundaries + len(gold) + len(made)
    gold_file = morphology_file(tmp_path, [("+".join(segments), "A") for segments in words])
    assert evaluate(bpe, morphology=gold_file)["boundary_f1"] == pytest.approx(2 * hits / boundaries)


def test_truncation_padding_and_dropout_are_ignored_and_left_in_place(texts):
    bpe = train_baselines(texts[:5], 700)["BPE"]
    expected = evaluate(bpe, texts[5:8])
    bpe.enable_truncation(4)
    bpe.enable_padding(length=10_000)
    bpe.model.dropout = 0.5
    assert evaluate(bpe, texts[5:8]) == expected
    assert (bpe.truncation["max_length"], bpe.padding["length"], bpe.model.dropout) == (4, 10_000, 0.5)


def test_objects_files_and_folders_give_the_same_from_one_pass(tmp_path):
    wrapped = PreTrainedTokenizerFast(tokenizer_object=byte_wordpiece())
    wrapped.save_pretrained(tmp_path)
    forms = {"wrapped": wrapped, "folder": str(tmp_path), "file": tmp_path / "tokenizer.json"}
    results = compare(forms, iter([" undoable cats"]))
    assert list(results.values()) == [evaluate(byte_wordpiece(), [" undoable cats"])] * 3


def test_a_folder_with_only_a_slow_tokenizer_is_converted(tmp_path):
    (tmp_path / "vocab.txt").write_text("[PAD]\n[UNK]\n[CLS]\n[SEP]\n[MASK]\ncat\n##s\n")
    (tmp_path / "tokenizer_config.json").write_text('{"tokenizer_class": "BertTokenizer"}')
    assert evaluate(tmp_path, ["Cats"])["tokens"] == 2


def test_a_hub_name_may_have_a_subfolder(tmp_path, monkeypatch):
    repository = tmp_path / "models--me--family"
    (repository / "snapshots" / ("0" * 40) / "small").mkdir(parents=True)
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text("0" * 40)
    byte_wordpiece().save(str(repository / "snapshots" / ("0" * 40) / "small" / "tokenizer.json"))
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    assert evaluate("me/family/small", [" undoable"])["tokens"] == 2
    with pytest.raises(ByteSpanError, match="cannot be loaded from the Hub"):
        evaluate("me/family/large", [" undoable"])


def test_bad_arguments_are_explained(tmp_path):
    (tmp_path / "cut.json").write_text(byte_wordpiece().to_str()[:500])
    for tokenizer, texts, message in [
        (object(), ["a"], "not a fast tokenizer"),
        (tmp_path, ["a"], "holds no tokenizer.json"),
        (tmp_path / "cut.json", ["a"], r"cut\.json is not a tokenizer"),
        (tmp_path / "absent", ["a"], "no tokenizer at"),
        (byte_wordpiece(), None, "nothing to evaluate on"),
        (
            byte_wordpiece(),
            DatasetDict(dict.fromkeys(["train", "test"], Dataset.from_dict({"text": ["a"]}))),
            "held-out",
        ),
        (byte_wordpiece(), ["", ""], "no text to evaluate on"),
        (assembled(models.WordPiece({"a": 0})), ["b"], "cannot encode"),
    ]:
        with pytest.raises(ByteSpanError, match=message):
            evaluate(tokenizer, texts)
    with pytest.raises(ByteSpanError, match=r"'morphologie' is not known.*morphology"):
        evaluate(byte_wordpiece(), ["a"], morphologie="m.csv")


def test_overlap_compares_text_and_not_spelling():
    assert vocabulary_overlap(like_bert(), FAMILIES["XLM-R"]()) == 1
    assert vocabulary_overlap(byte_wordpiece(), byte_wordpiece(prefix="~")) == 1
    # Of BERT's 11 tokens, this has " cat", "ing" and the byte "s"; "cats" inside a word is not " cats".
    assert vocabulary_overlap(like_bert(), byte_wordpiece(["cat"], ["ing", "cats"])) == 3 / 11


def test_baselines_have_the_size_asked_for_and_lose_nothing(texts):
    baselines = train_baselines(iter(texts[:40]), 1000)
    assert {name: each.get_vocab_size() for name, each in baselines.items()} == {"BPE": 1000, "BPE-WP": 1000}
    assert isinstance(baselines["BPE"].model, models.BPE)
    assert isinstance(baselines["BPE-WP"].model, models.WordPiece)
    unseen = "the Ünseen\x00 " + "猫" * 60
    for baseline in baselines.values():
        assert baseline.decode(baseline.encode(unseen).ids) == unseen
        assert baseline.encode(" the").tokens == ["Ġthe"]


def test_baselines_refuse_too_small_a_size_and_no_text():
    with pytest.raises(ByteSpanError, match="513"):
        train_baselines(["a"], 512)
    with pytest.raises(ByteSpanError, match="no text"):
        train_baselines([""], 600)


def test_a_long_file_is_one_document(tmp_path):
    (tmp_path / "long.txt").write_bytes(("猫" + " " * 5000 + "a\n").encode() * 500)
    scores = evaluate(like_bert(), read_files(tmp_path / "long.txt"))
    assert (scores["documents"], scores["lossy_documents"]) == (1, 1)
