"""Tokenizers to compare with, trained by `tokenizers` on the same text and at the same size."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from tokenizers import Regex, Tokenizer, decoders, models, pre_tokenizers, trainers

from ..cards.manifest import MANIFEST_FILE
from ..core.errors import check_integer, warn
from ..core.limits import MAX_VOCAB_SIZE
from ..core.output import printable
from ..core.progress import Progress
from ..corpus import Corpus, CorpusLike, ErrorHandling, TextColumn, repeatable
from ..tokenizer.loading import TokenizerLike, file_beside
from ..tokenizer.patterns import SUPERWORDS
from ..tokenizer.pretokens import PreTokenizer, preset_of
from .stock import best_stock_patterns, sample_of, stock_pre_tokenizer
from .texts import open_texts, text_batches
from .two_stage import FIRST_STAGE_SHARE, across_words, second_stage
from .vocabulary import Vocabulary

_UNKNOWN, _PREFIX = "[UNK]", "##"
_BYTES = sorted(pre_tokenizers.ByteLevel.alphabet())
_WORDPIECE_BASE = [_UNKNOWN, *_BYTES, *(_PREFIX + byte for byte in _BYTES)]
# WordPiece gives up on a longer pre-token. Its default of 100 bytes would hide whole Chinese clauses in one token.
_MAX_PRETOKEN_BYTES = 10_000
_TRAINERS = {
    # WordPieceTrainer runs BPE, and marks the tokens that continue a word.
    "BPE-WP": (models.WordPiece, trainers.WordPieceTrainer),
    # The default length of 16 is meant for characters, and would be five letters of Hindi.
    "Unigram": (models.Unigram, partial(trainers.UnigramTrainer, max_piece_length=32)),
}
_TWO_STAGE = "Two-stage BPE"


def train_baselines(
    texts: CorpusLike,
    vocab_size: int,
    *,
    like: TokenizerLike | None = None,
    unigram: bool = False,
    stock: bool = False,
    text_column: TextColumn = None,
    errors: ErrorHandling = "strict",
    show_progress: bool = False,
) -> dict[str, Tokenizer]:
    """Train byte-level BPE, and BPE-WP: a vocabulary that is learned by BPE and applied by longest-prefix matching.

    Args:
        texts, vocab_size: Those that your own tokenizer was trained with. Too little text gives smaller vocabularies.
        like: A byte-level tokenizer whose normalizer and pre-tokenizer they take, in place of GPT-2's. If it has
            superwords they keep within words, and "Two-stage BPE", which does not, joins them.
        unigram: Add a byte-level "Unigram".
        stock: Put first the BPE that people would train instead, named as in "BPE (o200k)". Its pattern is the one of
            gpt2, cl100k and o200k that does best on a sample of the text. If that is gpt2, the next best follows.
        text_column, errors: As in `read_files`.
        show_progress: True shows a bar.

    Returns:
        The baselines by name.

    Raises:
        ByteSpanError: If there is no text, or the size is too small for the byte tokens.

    >>> baselines = train_baselines(["low lower lowest"], 600)
    >>> baselines["BPE"].encode(" lowers").tokens, baselines["BPE-WP"].encode(" lowers").tokens
    (['Ġlower', 's'], ['Ġlower', '##s'])
    """
    size = _checked_size(vocab_size)
    vocabulary = None if like is None else Vocabulary(like)
    _warn_of_mixtures({"the tokenizer": like})
    with repeatable(open_texts(texts, text_column, errors), ["text"]) as source:
        patterns = best_stock_patterns(sample_of(source), size) if stock else []
        recipes = _recipes(size, vocabulary, unigram, patterns)
        trained = _train_all(recipes, source, Progress.shown(show_progress))
    return {recipe.kind: trained[recipe] for recipe in recipes}


class Baselines(NamedTuple):
    tokenizers: dict[str, Tokenizer]
    # For each tokenizer and baseline, the name of the BPE that it is to be compared with.
    against: dict[str, str]


def baselines_for(
    tokenizers: Mapping[str, TokenizerLike],
    texts: CorpusLike,
    *,
    unigram: bool = False,
    stock: bool = False,
    text_column: TextColumn = None,
    errors: ErrorHandling = "strict",
    show_progress: bool = False,
) -> Baselines:
    """Train baselines at the size of, and like, each of several tokenizers. Those that would be the same are shared.

    Args:
        tokenizers: The tokenizers by name.
        texts, unigram, stock, text_column, errors, show_progress: As in `train_baselines`.

    Returns:
        The baselines by name, and the `against` to give to `compare`.

    Raises:
        ByteSpanError: If there is no text, or a tokenizer cannot be loaded.

    >>> mine = train_baselines(["a rose is a rose"], 600)["BPE-WP"]
    >>> baselines_for({"mine": mine}, ["a rose is a rose"]).against
    {'mine': 'BPE', 'BPE-WP': 'BPE'}
    """
    vocabularies = {name: Vocabulary(tokenizer) for name, tokenizer in tokenizers.items()}
    _warn_of_mixtures(tokenizers)
    sizes = {name: _checked_size(each.size) for name, each in vocabularies.items()}
    with repeatable(open_texts(texts, text_column, errors), ["text"]) as source:
        sample = sample_of(source) if stock else []
        patterns = {size: best_stock_patterns(sample, size) if stock else [] for size in set(sizes.values())}
        wanted = {name: _recipes(size, vocabularies[name], unigram, patterns[size]) for name, size in sizes.items()}
        names = _names(wanted)
        trained = _train_all(list(names), source, Progress.shown(show_progress))
    against = {}
    for name, (first, *others) in wanted.items():
        against[name] = names[first]
        for recipe in others:
            against.setdefault(names[recipe], names[first])
    return Baselines({name: trained[recipe] for recipe, name in names.items()}, against)


def _warn_of_mixtures(tokenizers: Mapping[str, TokenizerLike | None]) -> None:
    mixed = [name for name, tokenizer in tokenizers.items() if _was_mixed(tokenizer)]
    if mixed:
        warn(
            f"The baselines did not get the same mixture as {printable(', '.join(mixed))}, whose groups or rows had "
            "weights. BpeTrainer takes none, so some of any difference may come from the mixture. For a fair "
            "comparison, give the baselines text that is in those proportions."
        )


def _was_mixed(tokenizer: TokenizerLike | None) -> bool:
    record = getattr(tokenizer, "training_record", None)
    name = tokenizer if isinstance(tokenizer, str | os.PathLike) else None
    # An object may have been loaded with a revision or a token, or from a folder that is gone.
    if os.path.isdir(loaded_from := getattr(tokenizer, "name_or_path", "")):
        name = loaded_from
    manifest = file_beside(os.fspath(name), MANIFEST_FILE) if name and not record else None
    with suppress(ValueError, AttributeError):
        record = record or json.loads(manifest or b"{}")
        return bool(record.get("groups")) or any(map(record.get("settings", {}).get, ("balance_by", "weight_column")))
    return False


class _Recipe(NamedTuple):
    kind: str
    size: int
    # An empty tokenizer with the normalizer and the pre-tokenizer, as JSON.
    cuts: str
    is_stock: bool = False

    def around(self, model: models.Model) -> Tokenizer:
        tokenizer = Tokenizer.from_str(self.cuts)
        tokenizer.model, tokenizer.decoder = model, decoders.ByteLevel()
        return tokenizer


def _names(wanted: dict[str, list[_Recipe]]) -> dict[_Recipe, str]:
    """The distinct recipes of these tokenizers, from the smallest, each with a name that tells it from the others."""
    owners: dict[_Recipe, str] = {}
    for name, own in wanted.items():
        for recipe in own:
            owners.setdefault(recipe, name)
    recipes = sorted(owners, key=lambda recipe: recipe.size)
    names = {}
    for recipe in recipes:
        alike = [other for other in recipes if other.size == recipe.size and other.is_stock == recipe.is_stock]
        rivals = {other.cuts for other in alike if other.kind == recipe.kind or not recipe.is_stock}
        if len(rivals) > 1:
            name = f"{recipe.kind} for {owners[recipe]}"
        else:
            name = recipe.kind if recipes[0].size == recipes[-1].size else f"{recipe.kind} {recipe.size}"
        names[recipe] = f"{name} (baseline)" if name in wanted else name
    return names


def _checked_size(size: int) -> int:
    return check_integer("vocab_size", size, len(_WORDPIECE_BASE), MAX_VOCAB_SIZE)


def _recipes(size: int, like: Vocabulary | None, unigram: bool, stock_patterns: list[str]) -> list[_Recipe]:
    """The one that the others are compared with comes first."""
    kinds = ["BPE", "BPE-WP", "Unigram"] if unigram else ["BPE", "BPE-WP"]
    normalizer = None
    pre_tokenizer = stock_pre_tokenizer("gpt2")
    preset = None
    # The parts of other families drop spaces or respell them, and would not fit a vocabulary of bytes.
    if like and like.is_byte_level:
        normalizer = json.loads(like.tokenizer.to_str())["normalizer"]
        # A BPE's tokens would cross the cuts that an earlier file leaves out, and ours do not.
        preset = preset_of(like.tokenizer)
        pre_tokenizer = preset.component() if preset else like.tokenizer.pre_tokenizer
    recipes = []
    for pattern in stock_patterns:
        cuts = _cuts(_without_spelling(normalizer), stock_pre_tokenizer(pattern))
        recipes.append(_Recipe(f"BPE ({pattern})", size, cuts, is_stock=True))
    if like and like.has_superwords:
        kinds.append(_TWO_STAGE)
        pattern = "general" if preset and preset.pattern == SUPERWORDS["general"] else "words"
        normalizer = _without_spelling(normalizer)
        pre_tokenizer = PreTokenizer("", pattern, like.max_digits).component()
    return recipes + [_Recipe(kind, size, _cuts(normalizer, pre_tokenizer)) for kind in kinds]


def _cuts(normalizer: dict[str, Any] | None, pre_tokenizer: pre_tokenizers.PreTokenizer | None) -> str:
    empty = Tokenizer(models.BPE())
    empty.pre_tokenizer = pre_tokenizer
    return json.dumps(json.loads(empty.to_str()) | {"normalizer": normalizer})


def _without_spelling(normalizer: dict[str, Any] | None) -> dict[str, Any] | None:
    """A normalizer without the step that spells bytes, for use before a pre-tokenizer that does so."""
    if normalizer and normalizer["type"] == "Sequence":
        return normalizer | {"normalizers": list(filter(None, map(_without_spelling, normalizer["normalizers"])))}
    return None if normalizer and normalizer["type"] == "ByteLevel" else normalizer


def _train_all(recipes: list[_Recipe], source: Corpus, progress: Progress) -> dict[_Recipe, Tokenizer]:
    trained, learned = {}, {}
    passes = sum({"BPE-WP": 0, _TWO_STAGE: 2}.get(recipe.kind, 1) for recipe in recipes)
    passes += len({recipe.cuts for recipe in recipes if recipe.kind == "BPE-WP"})
    with progress.stage("Training baselines", source.size and passes * source.size) as advance:
        read = partial(text_batches, source, advance, "text to train the baselines on")
        for recipe in sorted(recipes, key=lambda recipe: -recipe.size):
            if recipe.kind == "BPE-WP":
                # Merges come in the same order at every size, so a smaller vocabulary is the start of the largest.
                if recipe.cuts not in learned:
                    ids = _train(recipe, read()).get_vocab()
                    learned[recipe.cuts] = sorted(ids.keys() - set(_WORDPIECE_BASE), key=ids.__getitem__)
                trained[recipe] = _longest_prefix(recipe, (_WORDPIECE_BASE + learned[recipe.cuts])[: recipe.size])
            elif recipe.kind == _TWO_STAGE:
                first = _train(recipe._replace(kind="BPE", size=int(recipe.size * FIRST_STAGE_SHARE)), read())
                trained[recipe] = recipe.around(second_stage(first, read(), recipe.size))
                trained[recipe].pre_tokenizer = across_words()
            else:
                trained[recipe] = _train(recipe, read())
    return trained


def _train(recipe: _Recipe, batches: Iterator[list[str]]) -> Tokenizer:
    model, trainer = _TRAINERS.get(recipe.kind, (models.BPE, trainers.BpeTrainer))
    tokenizer = recipe.around(model())
    tokenizer.train_from_iterator(
        batches, trainer(vocab_size=recipe.size, initial_alphabet=_BYTES, show_progress=False)
    )
    return tokenizer


def _longest_prefix(recipe: _Recipe, tokens: list[str]) -> Tokenizer:
    ids = {token: id_ for id_, token in enumerate(tokens)}
    tokenizer = recipe.around(models.WordPiece(ids, unk_token=_UNKNOWN, max_input_chars_per_word=_MAX_PRETOKEN_BYTES))
    tokenizer.decoder = decoders.Sequence([decoders.Replace(Regex(f"^{_PREFIX}(?=.)"), ""), decoders.ByteLevel()])
    return tokenizer
