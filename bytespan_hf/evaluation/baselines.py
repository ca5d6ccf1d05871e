"""Stock tokenizers to compare with, trained on the same text, at the same size and with the same cuts."""

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from tokenizers import Regex, Tokenizer, decoders, models, pre_tokenizers, trainers

from ..core.errors import ByteSpanError, check_integer
from ..core.limits import MAX_VOCAB_SIZE
from ..core.progress import Advance, Progress
from ..corpus.columns import require_text
from ..corpus.fields import TextColumn
from ..corpus.inputs import as_source
from ..corpus.source import Source
from ..corpus.spool import repeatable
from ..tokenizer.loading import load_tokenizer
from ..tokenizer.pretokens import PreTokenizer
from .documents import documents_of
from .two_stage import FIRST_STAGE_SHARE, across_words, second_stage
from .vocabulary import Vocabulary

_UNKNOWN, _PREFIX = "[UNK]", "##"
_BYTES = sorted(pre_tokenizers.ByteLevel.alphabet())
_WORDPIECE_BASE = [_UNKNOWN, *_BYTES, *(_PREFIX + byte for byte in _BYTES)]
# WordPiece gives up on a longer pre-token. Its default of 100 bytes would hide whole Chinese clauses in one token.
_MAX_PRETOKEN_BYTES = 10_000
# Unigram's default of 16 is meant for characters, and would be five letters of Hindi.
_MAX_UNIGRAM_BYTES = 32
_TWO_STAGE = "Two-stage BPE"


def train_baselines(
    texts: Any,
    vocab_size: int,
    *,
    like: Any = None,
    unigram: bool = False,
    text_column: TextColumn = None,
    errors: str = "strict",
    show_progress: bool = False,
) -> dict[str, Tokenizer]:
    """Stock byte-level BPE, and BPE-WP: a vocabulary learned by BPE and applied by longest-prefix matching.

    Give the text and the size that your own tokenizer was trained with. With too little text they come out smaller.

    Args:
        like: A byte-level tokenizer whose normalizer and pre-tokenizer they take, in place of GPT-2's. If it has
            superwords they keep within words, and "Two-stage BPE", which does not, joins them.
        unigram: Add a byte-level "Unigram".
        text_column, errors: As in `read_files`.

    >>> baselines = train_baselines(["low lower lowest"], 600)
    >>> baselines["BPE"].encode(" lowers").tokens, baselines["BPE-WP"].encode(" lowers").tokens
    (['Ġlower', 's'], ['Ġlower', '##s'])
    """
    size = _checked_size(vocab_size)
    recipes = _recipes(size, None if like is None else Vocabulary(load_tokenizer(like)), unigram)
    trained = _train_all(recipes, as_source(texts, text_column, errors), Progress.shown(show_progress))
    return {recipe.kind: trained[recipe] for recipe in recipes}


def train_baselines_at(
    texts: Any, sizes: Iterable[int], text_column: str | None, progress: Progress
) -> dict[int, dict[str, Tokenizer]]:
    """BPE and BPE-WP at each size."""
    recipes = {size: _recipes(size, None, False) for size in sorted(set(map(_checked_size, sizes)))}
    source = as_source(texts, text_column)
    trained = _train_all([recipe for each in recipes.values() for recipe in each], source, progress)
    return {size: {recipe.kind: trained[recipe] for recipe in each} for size, each in recipes.items()}


class Baselines(NamedTuple):
    tokenizers: dict[str, Tokenizer]
    # For each tokenizer and baseline, the name of the plain BPE that it is to be compared with.
    against: dict[str, str]


def baselines_for(
    tokenizers: Mapping[str, Any],
    texts: Any,
    *,
    unigram: bool = False,
    text_column: TextColumn = None,
    errors: str = "strict",
    show_progress: bool = False,
) -> Baselines:
    """`train_baselines` at the size of, and like, each named tokenizer. Those that would be the same are shared.

    >>> mine = train_baselines(["a rose is a rose"], 600)["BPE-WP"]
    >>> baselines_for({"mine": mine}, ["a rose is a rose"]).against
    {'mine': 'BPE', 'BPE-WP': 'BPE'}
    """
    wanted = {}
    for name, tokenizer in tokenizers.items():
        vocabulary = Vocabulary(load_tokenizer(tokenizer))
        wanted[name] = _recipes(_checked_size(vocabulary.tokenizer.get_vocab_size()), vocabulary, unigram)
    owners = {recipe: name for name, recipes in reversed(wanted.items()) for recipe in recipes}
    recipes = sorted(dict.fromkeys(each for own in wanted.values() for each in own), key=lambda recipe: recipe.size)
    names = {}
    for recipe in recipes:
        if len({other.cuts for other in recipes if other.size == recipe.size}) > 1:
            name = f"{recipe.kind} for {owners[recipe]}"
        else:
            name = recipe.kind if recipes[0].size == recipes[-1].size else f"{recipe.kind} {recipe.size}"
        names[recipe] = f"{name} (baseline)" if name in tokenizers else name
    trained = _train_all(recipes, as_source(texts, text_column, errors), Progress.shown(show_progress))
    against = {name: names[own[0]] for name, own in wanted.items()}
    against |= {names[each]: names[replace(each, kind="BPE")] for each in recipes if each.kind != "BPE"}
    return Baselines({names[recipe]: trained[recipe] for recipe in recipes}, against)


@dataclass(frozen=True)
class _Recipe:
    kind: str
    size: int
    # An empty tokenizer with the normalizer and the pre-tokenizer, as JSON.
    cuts: str

    def around(self, model: Any) -> Tokenizer:
        tokenizer = Tokenizer.from_str(self.cuts)
        tokenizer.model, tokenizer.decoder = model, decoders.ByteLevel()
        return tokenizer


def _checked_size(size: int) -> int:
    return check_integer("vocab_size", size, len(_WORDPIECE_BASE), MAX_VOCAB_SIZE)


def _recipes(size: int, like: Vocabulary | None, unigram: bool) -> list[_Recipe]:
    """Plain BPE comes first."""
    kinds = ["BPE", "BPE-WP", *["Unigram"] * unigram]
    empty, taken = Tokenizer(models.BPE()), {}
    empty.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    # The parts of other families drop spaces or respell them, and would not fit a vocabulary of bytes.
    if like and like.is_byte_level:
        own = json.loads(like.tokenizer.to_str())
        taken = {part: own[part] for part in ("normalizer", "pre_tokenizer")}
    if like and like.has_superwords:
        kinds.append(_TWO_STAGE)
        empty.pre_tokenizer = PreTokenizer("", "words", like.max_digits).component()
        taken = {"normalizer": _without_spelling(taken.get("normalizer"))}
    cuts = json.loads(empty.to_str()) | taken
    return [_Recipe(kind, size, json.dumps(cuts)) for kind in kinds]


def _without_spelling(normalizer: dict[str, Any] | None) -> dict[str, Any] | None:
    """A normalizer without the step that spells bytes, for use before a pre-tokenizer that does so."""
    if normalizer and normalizer["type"] == "Sequence":
        return normalizer | {"normalizers": list(filter(None, map(_without_spelling, normalizer["normalizers"])))}
    return None if normalizer and normalizer["type"] == "ByteLevel" else normalizer


def _train_all(recipes: list[_Recipe], stream: Source, progress: Progress) -> dict[_Recipe, Tokenizer]:
    require_text(stream.columns)
    trained, learned = {}, {}
    passes = sum({"BPE-WP": 0, _TWO_STAGE: 2}.get(recipe.kind, 1) for recipe in set(recipes))
    passes += len({recipe.cuts for recipe in recipes if recipe.kind == "BPE-WP"})
    total = stream.total_bytes and passes * stream.total_bytes
    with repeatable(stream, ["text"]) as source, progress.stage("Training baselines", total) as advance:
        for recipe in sorted(recipes, key=lambda recipe: -recipe.size):
            if recipe.kind == "BPE-WP":
                # Merges come in the same order at every size, so a smaller vocabulary is the start of the largest.
                if recipe.cuts not in learned:
                    ids = _train(recipe, source, advance).get_vocab()
                    learned[recipe.cuts] = sorted(ids.keys() - set(_WORDPIECE_BASE), key=ids.__getitem__)
                trained[recipe] = _longest_prefix(recipe, (_WORDPIECE_BASE + learned[recipe.cuts])[: recipe.size])
            else:
                trained[recipe] = (_two_stages if recipe.kind == _TWO_STAGE else _train)(recipe, source, advance)
    return trained


def _train(recipe: _Recipe, source: Source, advance: Advance) -> Tokenizer:
    model, trainer, options = {
        "BPE": (models.BPE, trainers.BpeTrainer, {}),
        # WordPieceTrainer runs BPE, and marks the tokens that continue a word.
        "BPE-WP": (models.WordPiece, trainers.WordPieceTrainer, {}),
        "Unigram": (models.Unigram, trainers.UnigramTrainer, {"max_piece_length": _MAX_UNIGRAM_BYTES}),
    }[recipe.kind]
    tokenizer = recipe.around(model())
    tokenizer.train_from_iterator(
        _batches(source, advance),
        trainer(vocab_size=recipe.size, initial_alphabet=_BYTES, show_progress=False, **options),
    )
    return tokenizer


def _two_stages(recipe: _Recipe, source: Source, advance: Advance) -> Tokenizer:
    first = _train(replace(recipe, kind="BPE", size=int(recipe.size * FIRST_STAGE_SHARE)), source, advance)
    batches = _batches(source, advance)
    if (normalizer := first.normalizer) is not None:
        batches = (list(map(normalizer.normalize_str, texts)) for texts in batches)
    tokenizer = recipe.around(second_stage(first, batches, recipe.size))
    tokenizer.pre_tokenizer = across_words()
    return tokenizer


def _batches(source: Source, advance: Advance) -> Iterator[list[str]]:
    total = 0
    for rows in source.read(["text"]):
        yield (texts := documents_of(rows))
        total += len(texts)
        advance(rows.input_bytes)
    if not total:
        raise ByteSpanError("There is no text to train the baselines on: the input has no rows, or only empty ones.")


def _longest_prefix(recipe: _Recipe, tokens: list[str]) -> Tokenizer:
    ids = {token: id_ for id_, token in enumerate(tokens)}
    tokenizer = recipe.around(models.WordPiece(ids, unk_token=_UNKNOWN, max_input_chars_per_word=_MAX_PRETOKEN_BYTES))
    tokenizer.decoder = decoders.Sequence([decoders.Replace(Regex(f"^{_PREFIX}(?=.)"), ""), decoders.ByteLevel()])
    return tokenizer
