"""The export for `tokenizers` 1.0 gives the same ids there, and in the versions before it."""

import json
import re
from functools import cache
from itertools import product

import consumers
import plain
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from paths import FIXTURES
from small_tokenizers import spell
from stand_in_hub import against_hub
from tokenizers import AddedToken, Regex, Tokenizer, models
from tokenizers import pre_tokenizers as pre
from transformers import AutoTokenizer

from bytespan_hf import ByteSpanError, ByteSpanTrainer, export
from bytespan_hf.exporting.spelled_pattern import spelled_pattern

pytestmark = pytest.mark.filterwarnings("ignore:The (vocabulary|corpus)")
RELEASED = FIXTURES / "v1-tokenizer"
CORPUS = [f"## {n * 991} It's <0x41> WORDword किताबें ﬁn cafe\u0301 中文 {'#.' * n}\r\n{' ' * n}x'LL" for n in range(30)]
LONG = ["é" * 700, " " * 300 + "'" * 9 + "𝒜" * 200, "a <|endoftext|> b<|unk|>", "-" * 300 + "\n\n### Title", ""]
TIKTOKEN = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?+\p{L}++|\p{N}{1,3}+| ?[^\s\p{L}\p{N}]++[\r\n]*+|\s++$|\s"
STEPS = [pre.Digits(True), pre.Punctuation("merged_with_next"), pre.Split("é", "merged_with_previous")]
KINDS = {
    "superwords": {"superwords": True},
    **{name: {"pre_tokenizer": name} for name in ("general", "words", "gpt2", "cl100k", "o200k", "none")},
    "no prefix": {"continuing_subword_prefix": "", "max_digits": 3, "normalizer": "nfkc"},
    "half a character as prefix": {"continuing_subword_prefix": "Ã"},
    "framed": {"add_prefix_space": True, "template": "<|unk|> $A <|endoftext|>", "trim_offsets": True},
    "own pattern": {"pre_tokenizer": Regex(TIKTOKEN)},
    "own steps": {"pre_tokenizer": pre.Sequence([*STEPS, pre.FixedLength(7)])},
}


def train(**options):
    return ByteSpanTrainer(900, show_progress=False, **options).train_from_iterator(CORPUS)


@pytest.fixture(scope="module")
def version_1():
    with consumers.reader("tokenizers-1", "tokenizers", "1.0") as read:
        yield read


@pytest.fixture(scope="module")
def transformers_4():
    with consumers.reader("transformers-4", "transformers", "0.22") as read:
        yield read


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """For a kind of tokenizer: the original, its export's folder, and the export as AutoTokenizer loads it."""

    @cache
    def make(kind):
        folder = tmp_path_factory.mktemp("export")
        original = AutoTokenizer.from_pretrained(RELEASED) if kind == "released" else train(**KINDS[kind])
        export(RELEASED if kind == "released" else original, "tokenizers-1", folder)
        return original, folder, AutoTokenizer.from_pretrained(folder)

    return make


def reading(tokenizer, texts):
    return [[ids, tokenizer.decode(ids)] for ids in map(tokenizer.encode, texts)]


@pytest.mark.integration
@pytest.mark.parametrize("kind", [*KINDS, "released"])
@settings(max_examples=30)
@given(texts=st.lists(st.one_of(plain.awkward_texts, st.sampled_from(CORPUS + LONG)), min_size=3, max_size=3))
def test_every_version_gives_the_same_ids_and_text(exported, version_1, transformers_4, kind, texts):
    original, folder, loaded = exported(kind)
    assert reading(loaded, texts) == version_1(folder, texts) == transformers_4(folder, texts)
    assert reading(loaded, texts) == reading(original, texts)


@pytest.mark.integration
def test_version_1_refuses_the_file_before_export(version_1):
    assert "ByteLevel" in version_1(RELEASED, ["text"])


@pytest.mark.parametrize("kind", ["words", "framed"])
def test_offsets_and_pairs_are_kept(exported, kind):
    original, _, loaded = exported(kind)
    options = {"return_offsets_mapping": True, "return_token_type_ids": True}
    assert loaded(CORPUS[3], CORPUS[4], **options) == original(CORPUS[3], CORPUS[4], **options)


@pytest.mark.integration
@pytest.mark.parametrize(
    "pattern",
    [
        *(r"\b\w+\b", r"\B.", r"^.|.$", r".\Z", r"\A..|.\z", r"\G\p{L}", r"(?=\p{Lu})", r"(?<!a)", r"\p{L}*", "x|"),
        *(r"[]a[^\p{L}\d]]+", r"[\p{L}&&[^a-z]]{2,}", r"[[:upper:]\]]", r"\P{Han}{,3}", r"\h\u0301?", r"\x2e|\.{2}?"),
        *(
            r"(?i)[a-k]+|'s",
            r"(?i:w(?-i:o)|Z)",
            r"(?<word>a|é)+?(.)",
            r"(?>\s+)\S",
            r"(?<=é|\d)#",
            "a{|😀+",
            r"[^\s\S]",
        ),
        r"(?:\s?\p{L}{1,8}){1,48}",
    ],
)
def test_a_rewritten_pattern_cuts_where_the_original_does(version_1, tmp_path, pattern):
    original, rewritten = (pre.Split(Regex(each), "isolated") for each in (pattern, spelled_pattern(pattern)))
    texts = ["".join(plain.AWKWARD), "\n".join(plain.AWKWARD) + "\n", " ".join(plain.AWKWARD) + "Ka{]é#1#", *CORPUS[:3]]
    pieces = [[spell(piece.encode()) for piece, _ in original.pre_tokenize_str(text)] for text in texts]
    spelled = [spell(text.encode()) for text in texts]
    assert [[piece for piece, _ in rewritten.pre_tokenize_str(text)] for text in spelled] == pieces
    # With a token for each right piece, the ids show where version 1.0 cuts.
    ids = {piece: index for index, piece in enumerate(dict.fromkeys(["unknown", *sum(pieces, [])]))}  # noqa: RUF017
    whole = Tokenizer(models.WordLevel(ids, "unknown"))
    whole.pre_tokenizer = rewritten
    whole.save(str(tmp_path / "tokenizer.json"))
    assert [found for found, _ in version_1(tmp_path, spelled)] == [[ids[piece] for piece in each] for each in pieces]


@pytest.mark.parametrize(
    ("pattern", "part"),
    [(r"(.)\1", r"\1"), (r"\X", r"\X"), ("(?x) a", "(?x)"), ("(?i:class)", "(?i:ss)"), (r"(?i:\w)", r"(?i:\w)")],
)
def test_a_pattern_that_cannot_be_rewritten_is_refused_by_its_part(tmp_path, pattern, part):
    with pytest.raises(ByteSpanError, match=f"cannot be rewritten.*because of its {re.escape(part)}.*preset"):
        export(train(pre_tokenizer=Regex(pattern)), "tokenizers-1", tmp_path / "out")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.integration
@pytest.mark.parametrize("options", [{}, {"normalizer": "nfc"}, {"continuing_subword_prefix": ""}])
def test_tokens_that_were_added_later_are_kept(version_1, transformers_4, tmp_path, options):
    tokenizer = train(**options)
    stripping = AddedToken("<left>", lstrip=True, normalized="normalizer" not in options)
    tokenizer.add_tokens(["### Response:", "<é>", "新しい", " It's", "\n\n", stripping])
    tokenizer.add_special_tokens({"additional_special_tokens": [AddedToken("<ü x>", rstrip=True, special=True)]})
    export(tokenizer, "tokenizers-1", tmp_path)
    texts = ["a ### Response: <é>新しい It's\n\nb  <left> <ü x>  c", "### Response"]
    assert reading(AutoTokenizer.from_pretrained(tmp_path), texts) == reading(tokenizer, texts)
    assert version_1(tmp_path, texts) == transformers_4(tmp_path, texts) == reading(tokenizer, texts)


def test_a_token_that_strips_normalized_text_is_refused(tmp_path):
    tokenizer = train(normalizer="nfc")
    tokenizer.add_tokens([AddedToken("<left>", lstrip=True, normalized=True)])
    with pytest.raises(ByteSpanError, match=r"'<left>'.*lstrip=True.*normalized=False"):
        export(tokenizer, "tokenizers-1", tmp_path)


def test_roles_and_the_chat_template_are_kept_and_a_bare_file_gets_the_usual_roles(tmp_path):
    tokenizer = train(bos_token="<open>")
    tokenizer.chat_template, tokenizer.model_max_length = "{{ messages[0].content }}", 512
    tokenizer.save_pretrained(tmp_path / "saved")
    tokenizer("leaves truncation on", truncation=True, max_length=2)
    for index, source in enumerate([tokenizer, tmp_path / "saved", tmp_path / "saved" / "tokenizer.json"]):
        result = export(source, "tokenizers-1", tmp_path / str(index), texts=CORPUS)
        assert (result["share"], len(result["files"])) == (1, 3)
        loaded = AutoTokenizer.from_pretrained(tmp_path / str(index))
        assert (loaded.bos_token, loaded.chat_template) == ("<open>", tokenizer.chat_template)
        assert loaded.model_max_length == 512 and loaded.backend_tokenizer.truncation is None
    (tmp_path / "saved" / "tokenizer_config.json").unlink()
    export(tmp_path / "saved", "tokenizers-1", tmp_path / "bare", eos_token="<|endoftext|>")
    config = json.loads((tmp_path / "bare" / "tokenizer_config.json").read_bytes())
    assert (config["eos_token"], config["tokenizer_class"]) == ("<|endoftext|>", "PreTrainedTokenizerFast")


@against_hub
def test_a_hub_name_is_exported_with_its_config(hub):
    train(bos_token="<open>").push_to_hub("me/tokenizer")
    export("me/tokenizer", "tokenizers-1", "out")
    assert AutoTokenizer.from_pretrained("out").bos_token == "<open>"


def test_what_cannot_be_exported_is_refused_and_nothing_is_written(exported, tmp_path):
    original, folder, _ = exported("words")
    saved, out = tmp_path / "saved", tmp_path / "out"
    original.save_pretrained(saved)
    before = (saved / "tokenizer.json").read_bytes()
    for arguments, texts, message in [
        ((saved, "onnx", out), None, "tokenizers-1, gguf"),
        ((saved, "tokenizers-1", saved), None, "one of the inputs"),
        ((saved / "tokenizer.json", "tokenizers-1", saved), None, "one of the inputs"),
        ((saved, "gguf", saved / "tokenizer.json"), None, "one of the inputs"),
        ((saved, "gguf", tmp_path), None, "it is a folder"),
        ((folder, "tokenizers-1", out), None, "an export already"),
        ((Tokenizer(models.BPE()), "tokenizers-1", out), None, "This BPE tokenizer"),
        ((saved, "tokenizers-1", out), "held_out.txt", "got str.*read_files"),
        ((saved, "tokenizers-1", out), ["a", 7], "row 1.* holds int"),
        ((saved, "tokenizers-1", out), ["", None], "no text"),
    ]:
        with pytest.raises(ByteSpanError, match=message):
            export(*arguments, texts=texts)
    assert not out.exists() and (saved / "tokenizer.json").read_bytes() == before
    (saved / "tokenizer_config.json").write_text("{")
    with pytest.raises(ByteSpanError, match=r"tokenizer_config\.json of .* cannot be read"):
        export(saved, "tokenizers-1", out)


@pytest.mark.integration
@pytest.mark.parametrize("prefix", ["", "##"])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"max_digits": 2, "normalizer": "nfkc", "add_prefix_space": True},
        {"pre_tokenizer": "words"},
        KINDS["cl100k"],
    ],
    ids=str,
)
def test_the_fast_export_reports_what_version_1_gives(version_1, texts, tmp_path, prefix, settings):
    trainer = ByteSpanTrainer(1500, continuing_subword_prefix=prefix, show_progress=False, **settings)
    original = trainer.train_from_iterator(texts[::4] + CORPUS)
    documents = [
        *(text for text in texts[1::8] if not re.search(r"[^\w\s]{64}", text)),
        *CORPUS,
        *LONG[:-1],
        "statement" * 30,
    ]
    result = export(original, "tokenizers-1", tmp_path, texts=documents, fast=True)
    agree = [
        own == theirs for own, theirs in zip(reading(original, documents), version_1(tmp_path, documents), strict=True)
    ]
    assert result["agreeing"] == sum(agree) and all(agree[: -len(LONG)])
    assert not agree[-1] and "leaves out" in next(iter(result["differences"]))
    file = json.loads((tmp_path / "tokenizer.json").read_bytes())
    assert "{1,64}" not in json.dumps(file["pre_tokenizer"])
    assert (file["pre_tokenizer"] is None) == (not prefix and settings in ({}, {"pre_tokenizer": "words"}))


@pytest.mark.parametrize(("preset", "max_digits"), [("general", None), ("general", 2), ("words", None)])
def test_the_fast_export_with_a_prefix_cuts_usual_text_the_same_without_looking_behind(preset, max_digits, tmp_path):
    original = train(pre_tokenizer=preset, max_digits=max_digits).backend_tokenizer
    export(original, "tokenizers-1", tmp_path, fast=True)
    simpler = Tokenizer.from_file(str(tmp_path / "tokenizer.json"))
    assert "(?<" in original.to_str() and "(?<" not in simpler.to_str()
    ends = ["".join(characters) for characters in product("a_\u0301'’-.，1 \n#", repeat=4)]
    text = "x ".join(symbol * length + end for symbol in ".，" for length in (0, 4) for end in ends)
    text += "".join(f'\n"{symbol * length}",\n' for symbol in "=—─🚨" for length in range(40))
    pieces = simpler.pre_tokenizer.pre_tokenize_str(spell(text.encode()))
    assert [piece for piece, _ in pieces] == [piece for piece, _ in original.pre_tokenizer.pre_tokenize_str(text)]


def test_where_there_is_no_fast_export(run_cli, tmp_path):
    with pytest.warns(UserWarning, match="no faster than the plain one"):
        assert export(train(superwords=True), "tokenizers-1", tmp_path, texts=LONG, fast=True)["share"] == 1
    assert "only to tokenizers-1" in run_cli("export", RELEASED, "--to", "gguf", "--fast", "-o", tmp_path / "a").err


def test_the_command_says_that_a_fast_export_is_for_version_1(run_cli, tmp_path):
    train(continuing_subword_prefix="").save_pretrained(tmp_path / "own")
    result = run_cli("export", tmp_path / "own", "--to", "tokenizers-1", "--fast", "-o", tmp_path / "fast")
    assert "only with tokenizers 1.0" in result.out


@pytest.mark.parametrize("wrap", [list, iter, pa.Table.from_pylist])
def test_texts_may_be_rows_as_everywhere_else(tokenizer, tmp_path, wrap):
    rows = [{"text": "one"}, {"text": None}, {"text": "two"}]
    assert export(tokenizer, "tokenizers-1", tmp_path, texts=wrap(rows))["agreeing"] == 2


def test_a_unicode_form_is_warned_of_since_version_1_has_other_tables(texts, tmp_path):
    tokenizer = ByteSpanTrainer(600, normalizer="nfkc", show_progress=False).train_from_iterator(texts[:9])
    with pytest.warns(UserWarning, match="newer Unicode tables.*NFKC"):
        export(tokenizer, "tokenizers-1", tmp_path, texts=["㋿"])
