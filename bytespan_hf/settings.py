"""The trainer's settings: their defaults, their checks, and what follows from them."""

import os
import re
import reprlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, asdict, dataclass, fields, replace
from difflib import get_close_matches
from functools import wraps
from inspect import signature
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, cast, get_args, get_origin

import numpy as np
from tokenizers import AddedToken, Regex, Tokenizer
from tokenizers.normalizers import Normalizer
from tokenizers.pre_tokenizers import PreTokenizer
from tokenizers.processors import PostProcessor
from tokenizers.trainers import Trainer

from .core.errors import ByteSpanError, check_choice, check_integer, check_number, warn
from .core.limits import MAX_PRETOKEN_BYTES, MAX_PRETOKEN_CHARACTERS, MAX_VOCAB_SIZE
from .core.output import plural
from .core.parallel import thread_count
from .core.progress import FORMATS, Progress, ProgressFormat
from .corpus.inputs import Corpus, read_parallel_texts
from .corpus.mixture import ParallelTexts, check_labels
from .spans.budget import DEFAULT_BUDGET, MIN_BUDGET
from .spans.constraints import CONSTRAINTS, ConstraintName
from .spans.counts import CountSettings
from .tokenizer.assembly import post_processor
from .tokenizer.loading import TokenizerLike
from .tokenizer.patterns import SUPERWORDS, PresetName
from .tokenizer.pipeline import Pipeline, describe_normalizer
from .tokenizer.pretokens import describe_pre_tokenizer
from .tokenizer.special import ROLES, as_added, as_special, check_special_token, reserved_names, usual_roles
from .tokenizer.tokens import Token, base_tokens, spell, spelling
from .vocab import METHODS, MethodName
from .vocab.request import VocabRequest
from .vocab.required import (
    check_not_forbidden,
    earlier_names,
    forbidden_patterns,
    is_tokenizer,
    read_required_tokens,
    required_tokens,
    tokens_of_roles,
    warnings_about_earlier,
    warnings_about_strings,
)

DEFAULT_SPECIAL_TOKENS = ("<|padding|>", "<|endoftext|>", "<|unk|>")
# Settings that say how a job runs, and are no part of what its card says.
_INCIDENTAL = ("show_progress", "progress_format", "num_threads", "limit_alphabet", "end_of_word_suffix")
# Unless they are set, these are whatever stored counts were made with.
_INHERITED = ("pre_tokenizer", "max_digits", "normalizer")
_ONLY_FOR = {"group_weights": ("pruning", "frequency"), "parity_texts": ("pruning",), "min_documents": ("pruning",)}
# What people try to set, by habit from `Tokenizer`.
_INSTEAD = {"post_processor": "template", "pattern": "pre_tokenizer", "prefix": "continuing_subword_prefix"}
# For each simple annotation, the types that will do, and their name in a message.
_KINDS: dict[type, tuple[Any, str]] = {
    int: (Integral, "a whole number"),
    float: (Real, "a number"),
    bool: ((Integral, np.bool_, NoneType), "True or False"),
    str: (str, "a string"),
}
_Method = TypeVar("_Method", bound=Callable[..., Any])


class _UsualPrefix(str):
    """The default "##", which `superwords` drops. It must refuse one that was asked for, and None means no prefix."""


_USUAL_PREFIX = _UsualPrefix("##")


class UnknownSettingError(ByteSpanError, AttributeError, TypeError):
    """A name that the trainer does not have, as an attribute or an argument."""


class WrongTypeError(ByteSpanError, TypeError):
    """An argument of a type that cannot be used."""


def explains_wrong_arguments(method: _Method) -> _Method:
    """Python's own error for a wrong keyword suggests nothing, and may name a base class that users do not know."""
    expected = signature(method)

    @wraps(method)
    def checked(self: "TrainerSettings", *values: Any, **keywords: Any) -> Any:
        for name in keywords:
            if name not in expected.parameters:
                if method.__name__ == "__init__":
                    raise _no_such_setting(self, name)
                raise _no_such_argument(self, name, list(expected.parameters)[2:])
        try:
            expected.bind(self, *values, **keywords)
        except TypeError as error:
            raise WrongTypeError(f"{type(self).__name__}() got {error}. Give each once, by name.") from None
        return method(self, *values, **keywords)

    return cast(_Method, checked)


@dataclass(repr=False)
class TrainerSettings:
    """The arguments of `ByteSpanTrainer`, which documents them. The first ten are in `BpeTrainer`'s order."""

    vocab_size: int = 30000
    min_frequency: int | None = None
    show_progress: bool = True
    progress_format: ProgressFormat = "indicatif"
    special_tokens: Sequence[str | AddedToken] | None = None
    limit_alphabet: None = None
    initial_alphabet: Sequence[str] | None = None
    continuing_subword_prefix: str | None = _USUAL_PREFIX
    end_of_word_suffix: None = None
    max_token_length: int | None = None
    _: KW_ONLY
    signal: str = "surprisal"
    constraint: ConstraintName | None = None
    method: MethodName = "pruning"
    threshold: float | None = None
    threshold_percentile: float = 30
    margin: float = 0.0
    seed_fraction: float = 0.5
    boundary_weight: float = 1.0
    lexicon_weight: float = 0.6
    sample_bytes: int | Literal["auto"] | None = "auto"
    required_tokens: Iterable[str] | TokenizerLike | None = None
    added_tokens: Sequence[str | AddedToken] | None = None
    reserved_tokens: int = 0
    forbidden: Sequence[str | re.Pattern[str]] | None = None
    min_documents: int | None = None
    weight_column: str | None = None
    balance_by: str | None = None
    group_weights: Mapping[str, float] | None = None
    parity_texts: Corpus | None = None
    pre_tokenizer: PresetName | str | Regex | PreTokenizer | None = None
    max_digits: int | None = None
    superwords: bool = False
    normalizer: Literal["nfc", "nfkc", "nfd", "nfkd"] | str | Normalizer | None = None
    template: str | Sequence[str] | None = None
    trim_offsets: bool = False
    add_prefix_space: bool = False
    num_threads: int | None = None
    memory_budget: int = DEFAULT_BUDGET
    pad_token: str | AddedToken | None = None
    unk_token: str | AddedToken | None = None
    bos_token: str | AddedToken | None = None
    eos_token: str | AddedToken | None = None
    sep_token: str | AddedToken | None = None
    cls_token: str | AddedToken | None = None
    mask_token: str | AddedToken | None = None

    # These are no settings, so they have no annotations: the warnings that have been given, and the path that
    # `required_tokens` was read from.
    _warned = frozenset[str]()
    _required_from = ""

    def __post_init__(self) -> None:
        self._check_types()
        self.special_tokens = self._listed_special_tokens()
        self.initial_alphabet = list(self.initial_alphabet or ())
        self._prepare()

    def __setattr__(self, name: str, value: Any) -> None:
        # Users' subclasses may keep whatever they like.
        if type(self).__module__.startswith(f"{__package__}.") and not hasattr(type(self), name):
            raise _no_such_setting(self, name)
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        def storable(value: Any) -> Any:
            if isinstance(value, AddedToken):  # Its pickle would not say which flags were left unset.
                return as_special(value)
            return [storable(item) for item in value] if type(value) is list else value

        state = {name: storable(value) for name, value in vars(self).items()}
        if self.added_tokens:
            state["added_tokens"] = [each if isinstance(each, str) else as_added(each) for each in self.added_tokens]
        if isinstance(self.pre_tokenizer, Regex):  # Which cannot be pickled itself.
            state["pre_tokenizer"] = describe_pre_tokenizer(self.pre_tokenizer)
        return state

    def __repr__(self) -> str:
        defaults = vars(TrainerSettings()) | {"_warned": self._warned, "_required_from": self._required_from}
        changed = {
            name: value for name, value in vars(self).items() if name == "vocab_size" or value != defaults.get(name)
        }
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in changed.items())})"

    def _prepare(self, *arguments: object) -> None:
        """Called again before each job, with its arguments, since settings are attributes and may have been changed."""
        self._refuse_tokenizer_or_trainer(arguments)
        self._check_types()
        self._read_inputs()
        self._check()
        for message in [*self._idle_settings(), *self._likely_mistakes()]:
            if message not in self._warned:
                self._warned |= {message}
                warn(message)

    def _read_inputs(self) -> None:
        """Put the contents of files and iterators in their place, so that each is read once."""
        if isinstance(self.required_tokens, os.PathLike):
            self._required_from = os.path.abspath(os.path.expanduser(self.required_tokens))
        self.required_tokens = read_required_tokens(self.required_tokens)
        for name in ("added_tokens", "forbidden"):
            given = getattr(self, name)
            if given is not None:
                # A set's order would differ from run to run.
                setattr(self, name, sorted(given, key=str) if isinstance(given, set | frozenset) else list(given))
        if self.parity_texts is not None:
            self.parity_texts = read_parallel_texts(self.parity_texts, self.balance_by, "parity_texts")

    def _check(self) -> None:
        """It reads nothing and changes nothing."""
        self._check_groups()
        self._check_each_alone()
        self._check_together()

    def _refuse_tokenizer_or_trainer(self, arguments: Iterable[object]) -> None:
        """People pass these by habit from `Tokenizer.train(files, trainer)`."""
        for value in arguments:
            if isinstance(value, Trainer | TrainerSettings) or is_tokenizer(value):
                raise WrongTypeError(
                    f"{type(self).__name__} was given a {type(value).__name__}. It needs no tokenizer and no other "
                    "trainer, since it builds the tokenizer itself: write tokenizer = trainer.train(files), or "
                    "tokenizer = trainer.train_from_iterator(texts)."
                )

    def _check_each_alone(self) -> None:
        if self.limit_alphabet is not None:
            raise ByteSpanError("limit_alphabet cannot apply: every byte needs a token to be lossless. Leave it out.")
        if self.end_of_word_suffix is not None:
            raise ByteSpanError("end_of_word_suffix cannot apply: WordPiece marks only continuations. Leave it out.")
        check_choice("method", self.method, METHODS)
        check_choice("constraint", self._constraint, CONSTRAINTS)
        check_choice("progress_format", self.progress_format, FORMATS)
        check_integer("vocab_size", self.vocab_size, 1, MAX_VOCAB_SIZE)
        check_integer("memory_budget", self.memory_budget, MIN_BUDGET)
        check_integer("min_frequency", self.min_frequency or 0, 0, 2**62)
        check_integer("min_documents", self.min_documents or 0, 0, 2**62)
        check_integer("reserved_tokens", self.reserved_tokens, 0, self.vocab_size)
        if self.max_token_length is not None:
            check_integer("max_token_length", self.max_token_length, 1)
        if self.sample_bytes not in ("auto", None):
            check_integer("sample_bytes", self.sample_bytes, 10_000)
        if self.max_digits is not None:
            check_integer("max_digits", self.max_digits, 1, MAX_PRETOKEN_CHARACTERS)
        thread_count(self.num_threads)
        if self.threshold is not None:
            check_number("threshold", self.threshold, -1e38, 1e38)
        check_number("threshold_percentile", self.threshold_percentile, 0, 100)
        check_number("margin", self.margin, 0, 1e38)
        check_number("seed_fraction", self.seed_fraction, 0, 1)
        check_number("boundary_weight", self.boundary_weight, 0, 100)
        check_number("lexicon_weight", self.lexicon_weight, 0, 1)
        _check_text("signal", self.signal)
        for name in ("balance_by", "weight_column", "continuing_subword_prefix"):
            if getattr(self, name) not in (None, ""):
                _check_text(name, getattr(self, name))
        for character in self.initial_alphabet or ():
            _check_text("initial_alphabet", character)

    def _check_together(self) -> None:
        if self.method == "incremental" and self._constraint == "monotonic":
            raise ByteSpanError(
                "The incremental method raises a threshold, and the monotonic constraint has none. "
                'Use constraint="global", or another method.'
            )
        pipeline = self._pipeline()
        if pipeline.superwords and pipeline.continuing_subword_prefix:
            raise ByteSpanError(
                "superwords=True works with no prefix, since a token may start anywhere in a run of words. "
                "Leave out continuing_subword_prefix."
            )
        if pipeline.superwords and pipeline.pre_tokenizer not in SUPERWORDS:
            raise ByteSpanError(
                'superwords=True joins the pre-tokens of "general" or "words". Leave out pre_tokenizer.'
            )
        for token in self._special_tokens():
            check_special_token(token, pipeline)
        self._check_added_tokens(pipeline)
        # Making these refuses a wrong template, wrong required tokens, and a size that is too small.
        self._post_processor()
        self._request(pipeline)

    def _check_added_tokens(self, pipeline: Pipeline) -> None:
        taken = set(map(str, self._special_tokens()))
        for token in self._added_tokens():
            if token.content in taken:
                raise ByteSpanError(
                    f"The added token {token.content!r} is given twice, or is a special token too. Give it once. For a "
                    "role, it must be an AddedToken with special=True."
                )
            taken.add(token.content)
            check_special_token(token, pipeline, "added")

    def _check_counted_alike(self, found: CountSettings) -> None:
        """Refuse counts that were made with other settings than these, as far as these were given."""
        inherited = {name: getattr(found, name) for name in _INHERITED if getattr(self, name) is None}
        wanted = replace(self._count_settings(), **inherited)
        # Counts serve whether or not the text of the added tokens was left out of them.
        uncounted = set(map(str, self._added_tokens())) - set(found.special_tokens)
        wanted = replace(wanted, special_tokens=tuple(name for name in wanted.special_tokens if name not in uncounted))
        if self.balance_by is None and (self.group_weights or self.parity_texts):
            wanted = replace(wanted, balance_by=found.balance_by)
        if self.weight_column and not found.weight_column:
            raise ByteSpanError(
                f"These counts were made with no weights, but the trainer has weight_column={self.weight_column!r}. "
                "Leave it out, or count again."
            )
        for token in self._special_tokens():
            check_special_token(token, wanted)
        # Shards are counted with a given threshold, which a trainer that asks for nothing else takes over.
        percentile = found.threshold_percentile
        if wanted.threshold_percentile == (TrainerSettings.threshold_percentile if percentile is None else percentile):
            wanted = replace(wanted, threshold=found.threshold)
        if wanted.incremental != found.incremental:
            raise ByteSpanError(
                f"These counts were {'' if found.incremental else 'not '}made for method='incremental', which has "
                f"counts of its own kind. Count again with method={self.method!r}."
            )
        difference = wanted.first_difference(found)
        if difference is not None:
            name, ours, theirs = difference
            asked = f"{name}={ours!r}"
            if name == "threshold" and ours is None:
                asked = f"threshold_percentile={self.threshold_percentile!r}"
            raise ByteSpanError(
                f"These counts were made with {name}={theirs!r}, but the trainer has {asked}. "
                f"Give the trainer {name}={theirs!r}, or count again."
            )

    def _check_groups(self) -> None:
        for name, methods in _ONLY_FOR.items():
            if getattr(self, name) is not None and self.method not in methods:
                raise ByteSpanError(
                    f"method={self.method!r} cannot honour {name}. Use method={' or '.join(map(repr, methods))}."
                )
        for label, weight in (self.group_weights or {}).items():
            check_number(f"group_weights[{label!r}]", weight, 0, 1e9)
        if isinstance(self.parity_texts, ParallelTexts):
            for label in map(str, self.group_weights or ()):
                if label in self.parity_texts:
                    raise ByteSpanError(
                        f"group_weights gives {label!r} a weight, and parity_texts would find another. "
                        "Leave it out of one of them."
                    )

    def _parity_tokens(self, tokenizer: Tokenizer) -> dict[str, int]:
        """What the parallel text, if there is any, takes in each group."""
        return self.parity_texts.count_tokens(tokenizer) if isinstance(self.parity_texts, ParallelTexts) else {}

    def _weights_of(self, groups: Sequence[str]) -> list[float]:
        """A weight for each of the data's groups, or none if they were left alone."""
        given = {str(label): float(weight) for label, weight in (self.group_weights or {}).items()}
        parallel = list(self.parity_texts) if isinstance(self.parity_texts, ParallelTexts) else []
        for name, labels in (("group_weights", list(given)), ("parity_texts", parallel)):
            if labels and not groups:
                raise ByteSpanError(
                    f"{name} needs data in groups. Name a column of labels with balance_by, or give the sources by "
                    'label, as in train({"web": "crawl/", "code": "src/"}).'
                )
            check_labels(labels, groups, name)
        weights = [given.get(label, 1.0) for label in groups] if given or self.parity_texts else []
        if weights and not any(weights):
            raise ByteSpanError("group_weights gives every group the weight 0. Give at least one more.")
        return weights

    def _idle_settings(self) -> Iterator[str]:
        """A message for each setting that was given, and that the others leave with no effect."""
        method = f"method={self.method!r}"
        constraint = f"constraint={self._constraint!r}"
        reasons = {}
        if self.method != "seeding":
            reasons["seed_fraction"] = method
        if self.method != "pruning":
            reasons["boundary_weight"] = reasons["lexicon_weight"] = reasons["sample_bytes"] = method
        if self.method == "incremental":
            reasons["threshold_percentile"] = method
        if self.threshold is not None:
            reasons["threshold_percentile"] = "a threshold"
        if self._constraint == "monotonic":
            reasons["threshold"] = reasons["threshold_percentile"] = constraint
        if self._constraint == "global":
            reasons["margin"] = constraint
        weight = {"pruning": "boundary_weight", "seeding": "seed_fraction"}.get(self.method)
        if weight and getattr(self, weight) == 0:
            for name in ("signal", "constraint", "threshold", "threshold_percentile", "margin", "lexicon_weight"):
                reasons[name] = f"{weight}=0"
        if self.method == "seeding" and self.seed_fraction == 0:
            reasons["balance_by"] = "seed_fraction=0"
        for name, reason in reasons.items():
            value = getattr(self, name)
            # The paper's methods do score all of the text, as sample_bytes=None asks.
            if value != getattr(TrainerSettings, name) and value is not None:
                yield f"{name}={value!r} has no effect with {reason}. Leave it out."

    def _likely_mistakes(self) -> Iterator[str]:
        if isinstance(self.required_tokens, list):
            yield from warnings_about_strings(self.required_tokens)
        elif self.required_tokens is not None:
            yield from warnings_about_earlier(self.required_tokens)
        longer = [entry for entry in self.initial_alphabet or () if len(entry) > 1]
        if longer:
            yield (
                f"initial_alphabet takes characters, so only the first of {longer[0]!r} is used. "
                "To make a whole string a token, give it in required_tokens."
            )
        roles = self._roles()
        for token in self._given_special_tokens():
            if isinstance(token, AddedToken) and not token.special and str(token) not in roles.values():
                yield (
                    f"{str(token)!r} has special=False, but all of special_tokens become special, and decoding with "
                    "skip_special_tokens drops them. To keep it in the text, move it to added_tokens. If it is meant "
                    "to be special, write special=True."
                )
            if self.add_prefix_space and as_special(token).normalized:
                yield (
                    f"normalized=True has no effect on {str(token)!r} with add_prefix_space=True, since the token "
                    "would then be found only after a space. Leave it out."
                )

    def _check_types(self) -> None:
        def refuse(name: str, wanted: str, fix: str = "") -> WrongTypeError:
            value = getattr(self, name)
            found = "None" if value is None else f"the {type(value).__name__} {reprlib.repr(value)}"
            return WrongTypeError(f"{type(self).__name__}'s {name} must be {wanted}, not {found}.{fix}")

        for field in fields(TrainerSettings):
            kind, is_optional = _simple_type(field.type)
            value = getattr(self, field.name)
            is_unset = is_optional and (value is None or (isinstance(value, Real) and value == 0))
            if kind is not None and not is_unset:
                accepted, description = _KINDS[kind]
                if not isinstance(value, accepted):
                    raise refuse(field.name, description)
        for name in ("special_tokens", "added_tokens", "forbidden"):
            if isinstance(getattr(self, name), str | bytes | AddedToken | re.Pattern):
                raise refuse(name, "a list", f" Write [{getattr(self, name)!r}].")
        if isinstance(self.added_tokens, Mapping):
            raise refuse("added_tokens", "a list", " They take the last ids, in their order.")
        if isinstance(self.special_tokens, Mapping) and not self.special_tokens.keys().isdisjoint(ROLES):
            raise refuse("special_tokens", "a list", ' Give roles as arguments, as in eos_token="</s>".')
        if not isinstance(self.group_weights, Mapping | None):
            raise refuse("group_weights", 'a dict such as {"code": 2}')
        required = self.required_tokens
        is_possible = isinstance(required, Iterable | os.PathLike | None) or is_tokenizer(required)
        if isinstance(required, str | bytes | Mapping) or not is_possible:
            raise refuse("required_tokens", "a list of strings, a Path, or an earlier tokenizer itself")
        for name in ("special_tokens", "added_tokens", "forbidden", "initial_alphabet"):
            if not isinstance(getattr(self, name), Iterable | None):
                raise refuse(name, "a list")

    @property
    def _constraint(self) -> str:
        if self.constraint is not None:
            return self.constraint
        return "global" if self.method == "incremental" else "combined"

    @property
    def _prefix(self) -> str:
        is_implied = self.superwords and isinstance(self.continuing_subword_prefix, _UsualPrefix)
        return "" if is_implied else str(self.continuing_subword_prefix or "")

    @property
    def _threads(self) -> int:
        return thread_count(self.num_threads)

    @property
    def _progress(self) -> Progress:
        return Progress(self.progress_format if self.show_progress else "silent")

    def _listed_special_tokens(self) -> list[str | AddedToken]:
        listed = DEFAULT_SPECIAL_TOKENS if self.special_tokens is None else self.special_tokens
        if isinstance(listed, set | frozenset):  # Its order would differ from run to run.
            return sorted(listed, key=str)
        if not isinstance(listed, Mapping):
            return list(listed)
        ids: Mapping[Any, int] = listed
        if set(ids.values()) != set(range(len(listed))):
            raise ByteSpanError(
                f"special_tokens={dict(listed)!r} asks for ids that cannot be given: special tokens take the ids 0, 1, "
                "... Give a list in the order that you want."
            )
        return sorted(listed, key=lambda token: ids[token])

    def _given_special_tokens(self) -> list[str | AddedToken]:
        """Those listed, then any that were given only as a role. Flags count wherever they were given."""
        distinct: dict[str, str | AddedToken] = {}
        listed = [] if self.special_tokens is None else self._listed_special_tokens()
        last = {str(token) for token in self._added_tokens() if token.special}
        for token in [*listed, *(token for token in self._given_roles().values() if str(token) not in last)]:
            _check_text("special_tokens", token.content if isinstance(token, AddedToken) else token)
            earlier = distinct.setdefault(str(token), token)
            if isinstance(earlier, str):
                distinct[str(token)] = token
            elif isinstance(token, AddedToken) and as_special(token) != as_special(earlier):
                raise ByteSpanError(
                    f"The special token {str(token)!r} is given twice, with different flags. Give it once."
                )
        return list(distinct.values())

    def _special_tokens(self) -> list[AddedToken]:
        may_be_normalized = not self.add_prefix_space
        return [as_special(token, may_be_normalized=may_be_normalized) for token in self._given_special_tokens()]

    def _added_tokens(self) -> list[AddedToken]:
        """Those that take the last ids."""
        for token in self.added_tokens or ():
            _check_text("added_tokens", token.content if isinstance(token, AddedToken) else token)
        added = [as_added(token, may_be_normalized=not self.add_prefix_space) for token in self.added_tokens or ()]
        return added + [as_special(name) for name in reserved_names(self.reserved_tokens)]

    def _named_tokens(self) -> list[AddedToken]:
        """All that are found in a text by their names."""
        return self._special_tokens() + self._added_tokens()

    def _given_roles(self) -> dict[str, str | AddedToken]:
        return {role: getattr(self, role) for role in ROLES if getattr(self, role) is not None}

    def _roles(self) -> dict[str, Any]:
        names = [str(token) for token in self._named_tokens() if token.special]
        roles: dict[str, Any] = usual_roles(names) | {role: str(token) for role, token in self._given_roles().items()}
        others = [name for name in names if name not in roles.values()]
        return roles | ({"additional_special_tokens": others} if others else {})

    def _pipeline(self) -> Pipeline:
        usual = "general"
        if self.method != "pruning":
            usual = "words" if self.superwords else "gpt2"
        return Pipeline(
            normalizer=describe_normalizer(self.normalizer),
            pre_tokenizer=usual if self.pre_tokenizer is None else describe_pre_tokenizer(self.pre_tokenizer),
            max_digits=None if self.max_digits is None else int(self.max_digits),
            superwords=bool(self.superwords),
            add_prefix_space=bool(self.add_prefix_space),
            continuing_subword_prefix=self._prefix,
            special_tokens=tuple(sorted(map(str, self._named_tokens()))),
        )

    def _post_processor(self, ids: Mapping[str, int] | None = None) -> PostProcessor:
        """Without the vocabulary's `ids`, it serves only to check the template."""
        special_ids = {name: ids[name] if ids else 0 for name in map(str, self._named_tokens())}
        return post_processor(self.template, special_ids, bool(self.trim_offsets), bool(self.add_prefix_space))

    def _count_settings(self) -> CountSettings:
        """A threshold that is still to be found is None, with its percentile set."""
        incremental = self.method == "incremental"
        has_threshold = not incremental and self._constraint != "monotonic"
        given = has_threshold and self.threshold is not None
        return CountSettings(
            signal=self.signal.lower(),
            constraint=self._constraint,
            margin=0.0 if self._constraint == "global" else float(self.margin),
            incremental=incremental,
            threshold=float(np.float32(self.threshold)) if given else None,
            balance_by=self.balance_by or None,
            weight_column=self.weight_column or None,
            **asdict(self._pipeline()),
            pattern_is_default=self.pre_tokenizer is None,
            threshold_percentile=float(self.threshold_percentile) if has_threshold and not given else None,
        )

    def _characters(self) -> set[str]:
        """The characters of `initial_alphabet` that are neither a single byte nor the spelling of one."""
        firsts = {entry[0] for entry in self.initial_alphabet or ()}
        return {character for character in firsts - set(spell(bytes(range(256)))) if not character.isascii()}

    def _ids(self, tokens: Iterable[Token]) -> dict[str, int]:
        """An earlier tokenizer's tokens come first, then the special tokens, then these, and last the added ones."""
        names = [*earlier_names(self.required_tokens), *map(str, self._special_tokens())]
        names += [spelling(token, self._prefix) for token in tokens]
        names += map(str, self._added_tokens())
        return {name: index for index, name in enumerate(dict.fromkeys(names))}

    def _request(self, pipeline: Pipeline, chat_roles: Sequence[str] = ()) -> VocabRequest:
        required = required_tokens(self.required_tokens, pipeline)
        forbidden = forbidden_patterns(self.forbidden or ())
        check_not_forbidden([*required, *((character.encode(), 0) for character in self._characters())], forbidden)
        base = base_tokens(bool(self._prefix), self.method != "pruning", self._characters())
        base = list(dict.fromkeys([*base, *required]))
        added = [str(token) for token in self._added_tokens()]
        for name in set(added).intersection(spelling(token, self._prefix) for token in base):
            raise ByteSpanError(f"The added token {name!r} is a token of the vocabulary already. Leave it out.")
        if added:
            # A token that held one of them would never be used.
            forbidden.append(re.compile("|".join(map(re.escape, added))))
        fixed = self._ids(base)
        if len(fixed) > self.vocab_size:
            held = "required tokens, with the " if self.required_tokens else ""
            raise ByteSpanError(
                f"vocab_size={self.vocab_size} is too small for the {held}byte tokens and special tokens that every "
                f"vocabulary holds. The minimum with these settings is {len(fixed)}."
            )
        unset_frequency = 20 if self.method == "incremental" else 1
        request = VocabRequest(
            size=self.vocab_size - len(fixed),
            base=base,
            has_prefix=bool(self._prefix),
            superwords=bool(self.superwords),
            min_frequency=unset_frequency if self.min_frequency is None else max(int(self.min_frequency), 1),
            max_length=min(int(self.max_token_length or MAX_PRETOKEN_BYTES), MAX_PRETOKEN_BYTES),
            seeds=max(0, int(self.seed_fraction * self.vocab_size) - len(fixed)),
            boundary_weight=self.boundary_weight,
            lexicon_weight=self.lexicon_weight,
            lowest_threshold=self.threshold,
            max_word_bytes=min(self.memory_budget // 16, 1 << 30),
            threads=self._threads,
            progress=self._progress.about(f"{self.vocab_size:,}"),
            forbidden=forbidden,
            min_documents=int(self.min_documents or 0),
        )
        return request.including(tokens_of_roles(chat_roles, pipeline))

    def _as_json(self, pipeline: Pipeline) -> dict[str, Any]:
        """The settings as JSON values, for the tokenizer's card."""
        values = {field.name: getattr(self, field.name) for field in fields(self) if field.name not in _INCIDENTAL}
        values |= {"constraint": self._constraint, "initial_alphabet": sorted(self._characters())}
        values |= {name: getattr(pipeline, name) for name in (*_INHERITED, "continuing_subword_prefix")}
        del values["parity_texts"]
        # The patterns may spell the very strings that must stay private.
        values["forbidden"] = plural(len(self.forbidden), "pattern") if self.forbidden else None
        values["added_tokens"] = [str(token) for token in self.added_tokens] if self.added_tokens else None
        if is_tokenizer(self.required_tokens):
            values["required_tokens"] = "those of an earlier tokenizer"
        if self.group_weights is not None:
            values["group_weights"] = {str(label): float(weight) for label, weight in self.group_weights.items()}
        values |= {"special_tokens": [str(token) for token in self._special_tokens()]}
        values |= {role: str(token) for role, token in self._given_roles().items()}
        plain = {name: value.item() if isinstance(value, np.generic) else value for name, value in values.items()}
        return {name: value for name, value in plain.items() if value is not None or name not in ROLES}


def _simple_type(annotation: Any) -> tuple[type | None, bool]:
    """Which of `_KINDS` an annotation stands for, if it is just one of them, and whether it also allows None."""
    options = set(get_args(annotation)) if get_origin(annotation) in (Union, UnionType) else {annotation}
    kinds = [str if get_origin(option) is Literal else option for option in options - {NoneType}]
    return (kinds[0] if len(kinds) == 1 and kinds[0] in _KINDS else None), NoneType in options


def _no_such_setting(trainer: TrainerSettings, name: str) -> UnknownSettingError:
    owner = type(trainer).__name__
    close = get_close_matches(_INSTEAD.get(name, name), [field.name for field in fields(TrainerSettings)], 1)
    fix = f"Did you mean {close[0]!r}?" if close else f"help({owner}) lists them."
    return UnknownSettingError(f"{owner} has no setting {name!r}. {fix}")


def _no_such_argument(trainer: TrainerSettings, name: str, known: list[str]) -> UnknownSettingError:
    owner = type(trainer).__name__
    close = get_close_matches(name, known, 1)
    if name in trainer.__dataclass_fields__:
        fix = f"It is a setting: write {owner}({name}=...)."
    else:
        fix = f"Did you mean {close[0]!r}?" if close else f"Choose from: {', '.join(known)}."
    return UnknownSettingError(f"{owner} takes no argument {name!r} with its files. {fix}")


def _check_text(name: str, value: Any) -> None:
    if not isinstance(value, str) or not value or value.encode(errors="ignore").decode() != value:
        raise ByteSpanError(f"{value!r} cannot be used for {name}. Give a non-empty string of valid Unicode.")
