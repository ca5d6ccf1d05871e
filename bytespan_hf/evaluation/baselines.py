"""Tokenizers to compare with, trained by `tokenizers` on the same text and at the same size."""

import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from tokenizers import Regex, Tokenizer, decoders, models, pre_tokenizers, trainers

from ..cards.manifest import MANIFEST_FILE
from ..core.errors import check_integer, empty_corpus, warn
from ..core.limits import MAX_VOCAB_SIZE
from ..core.output import printable
from ..core.progress import Advance, Progress
from ..corpus.batches import documents_of
from ..corpus.fields import TextColumn, require_text
from ..corpus.inputs import Corpus, as_source
from ..corpus.reading import ErrorHandling
from ..corpus.source import Source, repeatable
from ..tokenizer.loading import TokenizerLike, encode, file_beside, load_tokenizer
from ..tokenizer.patterns import SUPERWORDS
from ..tokenizer.pretokens import PreTokenizer, preset_of
from .stock import best_stock_patterns, sample_of, stock_pre_tokenizer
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
    texts: Corpus,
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
    vocabulary = None if like is None else Vocabulary(load_tokenizer(like))
    _warn_of_mixtures({"the tokenizer": like})
    with _repeatable_text(texts, text_column, errors) as source:
        patterns = best_stock_patterns(sample_of(source), size) if stock else []
        recipes = _recipes(size, vocabulary, unigram, patterns)
        trained = _train_all(recipes, source, Progress.shown(show_progress))
    return {recipe.kind: trained[recipe] for recipe in recipes}


def train_baselines_at(
    texts: Corpus, sizes: Iterable[int], text_column: str | None, progress: Progress
) -> dict[int, dict[str, Tokenizer]]:
    """BPE and BPE-WP at each size."""
    recipes = {size: _recipes(size, None, False) for size in sorted(set(map(_checked_size, sizes)))}
    with _repeatable_text(texts, text_column, "strict") as source:
        trained = _train_all([recipe for each in recipes.values() for recipe in each], source, progress)
    return {size: {recipe.kind: trained[recipe] for recipe in each} for size, each in recipes.items()}


class Baselines(NamedTuple):
    tokenizers: dict[str, Tokenizer]
    # For each tokenizer and baseline, the name of the BPE that it is to be compared with.
    against: dict[str, str]


def baselines_for(
    tokenizers: Mapping[str, TokenizerLike],
    texts: Corpus,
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
    vocabularies = {name: Vocabulary(load_tokenizer(tokenizer)) for name, tokenizer in tokenizers.items()}
    _warn_of_mixtures(tokenizers)
    sizes = {name: _checked_size(each.tokenizer.get_vocab_size()) for name, each in vocabularies.items()}
    with _repeatable_text(texts, text_column, errors) as source:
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
    loaded_from = getattr(tokenizer, "name_or_path", "")
    # An object may have been loaded with a revision or a token, or from a folder that is gone.
    name = (
        tokenizer if isinstance(tokenizer, str | os.PathLike) else loaded_from if os.path.isdir(loaded_from) else None
    )
    manifest = file_beside(os.fspath(name), MANIFEST_FILE) if name and not record else None
    with suppress(ValueError, AttributeError):
        record = record or json.loads(manifest or b"{}")
        return bool(record.get("groups")) or any(map(record.get("settings", {}).get, ("balance_by", "weight_column")))
    return False


@dataclass(frozen=True)
class _Recipe:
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
        if recipe.is_stock:
            rivals = {other.cuts for other in recipes if (other.size, other.kind) == (recipe.size, recipe.kind)}
        else:
            rivals = {other.cuts for other in recipes if other.size == recipe.size and not other.is_stock}
        if len(rivals) > 1:
            name = f"{recipe.kind} for {owners[recipe]}"
        else:
            name = recipe.kind if recipes[0].size == recipes[-1].size else f"{recipe.kind} {recipe.size}"
        names[recipe] = f"{name} (baseline)" if name in wanted else name
    return names


def _checked_size(size: int) -> int:
    return check_integer("vocab_size", size, len(_WORDPIECE_BASE), MAX_VOCAB_SIZE)


def _repeatable_text(texts: Corpus, text_column: TextColumn, errors: str) -> AbstractContextManager[Source]:
    source = as_source(texts, text_column, errors)
    require_text(source.columns)
    return repeatable(source, ["text"])


def _recipes(size: int, like: Vocabulary | None, unigram: bool, stock_patterns: Sequence[str] = ()) -> list[_Recipe]:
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


def _train_all(recipes: list[_Recipe], source: Source, progress: Progress) -> dict[_Recipe, Tokenizer]:
    trained, learned = {}, {}
    passes = sum({"BPE-WP": 0, _TWO_STAGE: 2}.get(recipe.kind, 1) for recipe in set(recipes))
    passes += len({recipe.cuts for recipe in recipes if recipe.kind == "BPE-WP"})
    total = source.total_bytes and passes * source.total_bytes
    with progress.stage("Training baselines", total) as advance:
        for recipe in sorted(recipes, key=lambda recipe: -recipe.size):
            if recipe.kind == "BPE-WP":
                # Merges come in the same order at every size, so a smaller vocabulary is the start of the largest.
                if recipe.cuts not in learned:
                    ids = _train(recipe, source, advance).get_vocab()
                    learned[recipe.cuts] = sorted(ids.keys() - set(_WORDPIECE_BASE), key=ids.__getitem__)
                trained[recipe] = _longest_prefix(recipe, (_WORDPIECE_BASE + learned[recipe.cuts])[: recipe.size])
            elif recipe.kind == _TWO_STAGE:
                trained[recipe] = _two_stages(recipe, source, advance)
            else:
                trained[recipe] = _train(recipe, source, advance)
    return trained


def _train(recipe: _Recipe, source: Source, advance: Advance) -> Tokenizer:
    model, trainer, options = {
        # WordPieceTrainer runs BPE, and marks the tokens that continue a word.
        "BPE-WP": (models.WordPiece, trainers.WordPieceTrainer, {}),
        "Unigram": (models.Unigram, trainers.UnigramTrainer, {"max_piece_length": _MAX_UNIGRAM_BYTES}),
    }.get(recipe.kind, (models.BPE, trainers.BpeTrainer, {}))
    tokenizer = recipe.around(model())
    tokenizer.train_from_iterator(
        _batches(source, advance),
        trainer(vocab_size=recipe.size, initial_alphabet=_BYTES, show_progress=False, **options),
    )
    return tokenizer


def _two_stages(recipe: _Recipe, source: Source, advance: Advance) -> Tokenizer:
    """SuperBPE's recipe (Liu et al., 2025): a BPE that merges within words first, and then across them."""
    first = _train(replace(recipe, kind="BPE", size=int(recipe.size * FIRST_STAGE_SHARE)), source, advance)
    batches = _batches(source, advance)
    normalizer = first.normalizer
    if normalizer is not None:
        batches = (list(map(normalizer.normalize_str, texts)) for texts in batches)
    tokenizer = recipe.around(second_stage(first, batches, recipe.size))
    tokenizer.pre_tokenizer = across_words()
    return tokenizer


def _batches(source: Source, advance: Advance) -> Iterator[list[str]]:
    total = 0
    for rows in source.read(["text"]):
        texts = documents_of(rows)
        yield texts
        total += len(texts)
        advance(rows.input_bytes)
    if not total:
        raise empty_corpus("There is no text to train the baselines on")


def _longest_prefix(recipe: _Recipe, tokens: list[str]) -> Tokenizer:
    ids = {token: id_ for id_, token in enumerate(tokens)}
    tokenizer = recipe.around(models.WordPiece(ids, unk_token=_UNKNOWN, max_input_chars_per_word=_MAX_PRETOKEN_BYTES))
    tokenizer.decoder = decoders.Sequence([decoders.Replace(Regex(f"^{_PREFIX}(?=.)"), ""), decoders.ByteLevel()])
    return tokenizer


FIRST_STAGE_SHARE = 2 / 3
# No token of the second stage reaches beyond three digits, a run of punctuation, or spare spaces.
_CUTS = "|".join([r"\p{N}{1,3}", r" ?[^\s\p{L}\p{N}]{2,}[\r\n/]*", r" +(?!\S)"])
# From here on, every code point is a valid character.
_FIRST_SYMBOL = 0xE000


def across_words() -> pre_tokenizers.PreTokenizer:
    return pre_tokenizers.Sequence([_split(), pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)])


def second_stage(first: Tokenizer, batches: Iterable[list[str]], size: int) -> models.BPE:
    """Go on merging from a byte-level BPE, up to this size. The text must have been normalized."""
    stored = json.loads(first.to_str())["model"]
    ids = stored["vocab"]
    merges = dict.fromkeys(map(tuple, stored["merges"]))
    # BpeTrainer can only start from characters, so each token gets one to stand for it.
    tokens = {_FIRST_SYMBOL + id_: token for token, id_ in ids.items()}
    learner = Tokenizer(models.BPE())
    # Some merges spell a token that is there already, so a few more are learned than there is room for.
    trainer = trainers.BpeTrainer(
        vocab_size=size + size // 10, initial_alphabet=list(map(chr, tokens)), show_progress=False
    )
    learner.train_from_iterator(_in_symbols(first, batches), trainer)
    for symbols in json.loads(learner.to_str())["model"]["merges"]:
        if len(ids) >= size:
            break
        left, right = (side.translate(tokens) for side in symbols)
        merges.setdefault((left, right))
        ids.setdefault(left + right, len(ids))
    return models.BPE(ids, list(merges))


def _split() -> pre_tokenizers.PreTokenizer:
    return pre_tokenizers.Split(Regex(_CUTS), "isolated")


def _in_symbols(first: Tokenizer, batches: Iterable[list[str]]) -> Iterator[list[str]]:
    split, plain = _split(), Tokenizer(first.model)
    plain.pre_tokenizer = first.pre_tokenizer
    for texts in batches:
        pieces = [piece for text in texts for piece, _ in split.pre_tokenize_str(text)]
        yield ["".join([chr(_FIRST_SYMBOL + id_) for id_ in encoding.ids]) for encoding in encode(plain, pieces)]
