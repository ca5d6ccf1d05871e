"""The trainer's settings: their defaults, their checks, and what follows from them."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, asdict, dataclass, fields, replace
from difflib import get_close_matches
from functools import wraps
from inspect import signature
from pathlib import Path
from typing import Any, Literal, TypeVar, cast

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
from .corpus import CorpusLike, ReadOptions
from .corpus.origin import Origin
from .spans.budget import DEFAULT_BUDGET, MIN_BUDGET
from .spans.constraints import CONSTRAINTS, ConstraintName
from .spans.counts import CountSettings
from .spans.forbidden import digests
from .tokenizer import chat
from .tokenizer.assembly import post_processor
from .tokenizer.loading import TokenizerLike
from .tokenizer.patterns import SUPERWORDS, PresetName
from .tokenizer.pipeline import Pipeline, describe_normalizer
from .tokenizer.pretokens import describe_pre_tokenizer
from .tokenizer.special import ROLES, as_added, as_special, check_special_token, reserved_names, usual_roles
from .tokenizer.tokens import Token, base_tokens, spell, spelling
from .vocab import METHODS, MethodName, required
from .vocab.parallel import ParallelTexts, check_labels, read_parallel_texts
from .vocab.request import VocabRequest

DEFAULT_SPECIAL_TOKENS = ("<|padding|>", "<|endoftext|>", "<|unk|>")
# Settings that say how a job runs, and are no part of what its card says.
_INCIDENTAL = ("show_progress", "progress_format", "num_threads", "limit_alphabet", "end_of_word_suffix")
# Unless they are set, these are whatever stored counts were made with.
_INHERITED = ("pre_tokenizer", "max_digits", "normalizer")
_ONLY_FOR = {"group_weights": ("pruning", "frequency"), "parity_texts": ("pruning",)}
# What people try to set, by habit from `Tokenizer`.
_INSTEAD = {"post_processor": "template", "pattern": "pre_tokenizer", "prefix": "continuing_subword_prefix"}
# The lowest and the highest value of each number. One whose default is None may be that too.
_WHOLE_NUMBERS = {
    "vocab_size": (1, MAX_VOCAB_SIZE),
    "memory_budget": (MIN_BUDGET, None),
    "min_frequency": (0, 2**62),
    "min_documents": (0, 2**62),
    "max_token_length": (1, None),
    "max_digits": (1, MAX_PRETOKEN_CHARACTERS),
}
_NUMBERS = {
    "threshold": (-1e38, 1e38),
    "threshold_percentile": (0, 100),
    "margin": (0, 1e38),
    "seed_fraction": (0, 1),
    "boundary_weight": (0, 100),
    "lexicon_weight": (0, 1),
}
# The settings that are lists, each with the advice for someone who gives a dict.
_LISTS = {
    "special_tokens": 'They take the ids 0, 1, ... in their order. Give roles as arguments, as in eos_token="</s>".',
    "added_tokens": "They take the last ids, in their order.",
    "required_tokens": "Give strings, a Path, or an earlier tokenizer itself.",
    "forbidden": "Give regular expressions.",
    "initial_alphabet": "Give characters.",
}
_Method = TypeVar("_Method", bound=Callable[..., Any])


class _UsualPrefix(str):
    """The default "##", which `superwords` drops. It must refuse one that was asked for, and None means no prefix."""


_USUAL_PREFIX = _UsualPrefix("##")


class ArgumentError(ByteSpanError, AttributeError, TypeError):
    """An argument or an attribute that the trainer does not have, or that is of a kind that it cannot use."""


def explains_wrong_arguments(method: _Method) -> _Method:
    """Python's own error for a wrong keyword suggests nothing, and may name a base class that users do not know."""
    known = list(signature(method).parameters)[1:]

    @wraps(method)
    def checked(self: "TrainerSettings", *values: Any, **keywords: Any) -> Any:
        for name in keywords:
            if name not in known:
                raise _unknown(self, name)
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
    parity_texts: CorpusLike | None = None
    pre_tokenizer: PresetName | str | Regex | PreTokenizer | None = None
    max_digits: int | None = None
    superwords: bool = False
    normalizer: Literal["nfc", "nfkc", "nfd", "nfkd"] | str | Normalizer | None = None
    template: str | Sequence[str] | None = None
    chat_template: str | os.PathLike[str] | None = None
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
        if self.special_tokens is None:
            self.special_tokens = DEFAULT_SPECIAL_TOKENS
        if self.initial_alphabet is None:
            self.initial_alphabet = ()
        self._prepare()

    def __setattr__(self, name: str, value: Any) -> None:
        # Users' subclasses may keep whatever they like.
        if type(self).__module__.startswith(f"{__package__}.") and not hasattr(type(self), name):
            raise _unknown(self, name)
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
        for value in arguments:
            # People pass these by habit from `Tokenizer.train(files, trainer)`.
            if isinstance(value, Trainer | TrainerSettings) or required.is_tokenizer(value):
                raise ArgumentError(
                    f"{type(self).__name__} was given a {type(value).__name__}. It needs no tokenizer and no other "
                    "trainer, since it builds the tokenizer itself: write tokenizer = trainer.train(files), or "
                    "tokenizer = trainer.train_from_iterator(texts)."
                )
        self._read_inputs()
        self._check_each_alone()
        self._check_together()
        for message in [*self._idle_settings(), *self._likely_mistakes()]:
            if message not in self._warned:
                self._warned |= {message}
                warn(message)

    def _check_options(self, options: Iterable[str]) -> None:
        """For the keywords of a method that takes files."""
        known = ["lm", "ray_address", *ReadOptions.__annotations__]
        for name in options:
            if name not in known:
                close = get_close_matches(name, known, 1)
                fix = f"Did you mean {close[0]!r}?" if close else f"Choose from: {', '.join(known)}."
                if name in self.__dataclass_fields__:
                    fix = f"It is a setting: write {type(self).__name__}({name}=...)."
                raise ArgumentError(f"{type(self).__name__} takes no argument {name!r} with its files. {fix}")

    def _read_inputs(self) -> None:
        """Put the contents of files and iterators in their place, so that each is read once."""
        if isinstance(self.required_tokens, os.PathLike):
            self._required_from = os.path.abspath(os.path.expanduser(self.required_tokens))
            self.required_tokens = required.read_file(Path(self._required_from))
        if self.chat_template is not None:
            self.chat_template = chat.read_chat_template(self.chat_template)
        for name in _LISTS:
            given = getattr(self, name)
            if given is not None and not (name == "required_tokens" and required.is_tokenizer(given)):
                setattr(self, name, _as_list(name, given))
        if self.parity_texts is not None:
            self.parity_texts = read_parallel_texts(self.parity_texts, self.balance_by, "parity_texts")

    def _check_each_alone(self) -> None:
        if self.limit_alphabet is not None:
            raise ByteSpanError("limit_alphabet cannot apply: every byte needs a token to be lossless. Leave it out.")
        if self.end_of_word_suffix is not None:
            raise ByteSpanError("end_of_word_suffix cannot apply: WordPiece marks only continuations. Leave it out.")
        check_choice("method", self.method, METHODS)
        check_choice("constraint", self._constraint, CONSTRAINTS)
        check_choice("progress_format", self.progress_format, FORMATS)
        for name, limits in (_WHOLE_NUMBERS | _NUMBERS).items():
            check: Callable[..., object] = check_integer if name in _WHOLE_NUMBERS else check_number
            if getattr(self, name) is not None or getattr(TrainerSettings, name) is not None:
                check(name, getattr(self, name), *limits)
        check_integer("reserved_tokens", self.reserved_tokens, 0, self.vocab_size)
        if self.sample_bytes not in ("auto", None):
            check_integer("sample_bytes", self.sample_bytes, 10_000)
        thread_count(self.num_threads)
        for name in ("show_progress", "superwords", "trim_offsets", "add_prefix_space"):
            if getattr(self, name) not in (True, False, None):
                raise ArgumentError(f"{name}={getattr(self, name)!r} cannot be used. Give True or False.")
        if not isinstance(self.group_weights, Mapping | None):
            raise ArgumentError(f'group_weights={self.group_weights!r} cannot be used. Give a dict: {{"code": 2}}.')
        for label, weight in (self.group_weights or {}).items():
            check_number(f"group_weights[{label!r}]", weight, 0, 1e9)
        _check_text("signal", self.signal)
        for name in ("balance_by", "weight_column", "continuing_subword_prefix"):
            if getattr(self, name) not in (None, ""):
                _check_text(name, getattr(self, name))
        for character in self.initial_alphabet or ():
            _check_text("initial_alphabet", character)

    def _check_together(self) -> None:
        for name, methods in _ONLY_FOR.items():
            if getattr(self, name) is not None and self.method not in methods:
                raise ByteSpanError(
                    f"method={self.method!r} cannot honour {name}. Use method={' or '.join(map(repr, methods))}."
                )
        if self._min_documents > 1 and self.method != "pruning":
            raise ByteSpanError(f"method={self.method!r} cannot honour min_documents above 1. Use method='pruning'.")
        for label in map(str, self.group_weights or ()):
            if label in self._parallel:
                raise ByteSpanError(
                    f"group_weights gives {label!r} a weight, and parity_texts would find another. "
                    "Leave it out of one of them."
                )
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

    def _parity_tokens(self, tokenizer: Tokenizer) -> dict[str, int]:
        """What the parallel text, if there is any, takes in each group."""
        return self._parallel.count_tokens(tokenizer)

    def _weights_of(self, groups: Sequence[str]) -> list[float]:
        """A weight for each of the data's groups, or none if they were left alone."""
        given = {str(label): float(weight) for label, weight in (self.group_weights or {}).items()}
        for name, labels in (("group_weights", list(given)), ("parity_texts", list(self._parallel))):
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
        yield from required.likely_mistakes(self.required_tokens)
        yield from chat.warnings_about_markers(str(self.chat_template), list(map(str, self._named_tokens())))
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

    @property
    def _parallel(self) -> ParallelTexts:
        return self.parity_texts if isinstance(self.parity_texts, ParallelTexts) else ParallelTexts()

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
    def _min_documents(self) -> int:
        """0 if it is unset."""
        return 0 if self.min_documents is None else max(int(self.min_documents), 1)

    @property
    def _forbidden(self) -> list[re.Pattern[str]]:
        return required.forbidden_patterns(self.forbidden or ())

    @property
    def _threads(self) -> int:
        return thread_count(self.num_threads)

    @property
    def _progress(self) -> Progress:
        return Progress(self.progress_format if self.show_progress else "silent")

    def _given_special_tokens(self) -> list[str | AddedToken]:
        """Those listed, then any that were given only as a role. Flags count wherever they were given."""
        distinct: dict[str, str | AddedToken] = {}
        last = {str(token) for token in self._added_tokens() if token.special}
        of_roles = [token for token in self._given_roles().values() if str(token) not in last]
        of_chats = [name for name in self._chat_tokens() if name not in last]
        for token in [*(self.special_tokens or ()), *of_chats, *of_roles]:
            _check_text("special_tokens", token.content if isinstance(token, AddedToken) else token)
            earlier = distinct.setdefault(str(token), token)
            if isinstance(earlier, str):
                distinct[str(token)] = token
            elif isinstance(token, AddedToken) and as_special(token) != as_special(earlier):
                raise ByteSpanError(
                    f"The special token {str(token)!r} is given twice, with different flags. Give it once."
                )
        return list(distinct.values())

    def _chat_tokens(self) -> Sequence[str]:
        return chat.CHATML_TOKENS if self.chat_template == chat.CHATML else ()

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
        of_chats = {"eos_token": self._chat_tokens()[-1]} if self._chat_tokens() else {}
        return of_chats | {role: getattr(self, role) for role in ROLES if getattr(self, role) is not None}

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
            forbidden=digests(self._forbidden),
            threshold_percentile=float(self.threshold_percentile) if has_threshold and not given else None,
        )

    def _characters(self) -> set[str]:
        """The characters of `initial_alphabet` that are neither a single byte nor the spelling of one."""
        firsts = {entry[0] for entry in self.initial_alphabet or ()}
        return {character for character in firsts - set(spell(bytes(range(256)))) if not character.isascii()}

    def _ids(self, tokens: Iterable[Token]) -> dict[str, int]:
        """An earlier tokenizer's tokens come first, then the special tokens, then these, and last the added ones."""
        names = [*required.earlier_names(self.required_tokens), *map(str, self._special_tokens())]
        names += [spelling(token, self._prefix) for token in tokens]
        names += map(str, self._added_tokens())
        return {name: index for index, name in enumerate(dict.fromkeys(names))}

    def _request(self, pipeline: Pipeline, origin: Origin | None = None) -> VocabRequest:
        asked_for = required.required_tokens(self.required_tokens, pipeline)
        forbidden = self._forbidden
        required.check_not_forbidden([*asked_for, *((each.encode(), 0) for each in self._characters())], forbidden)
        base = base_tokens(bool(self._prefix), self.method != "pruning", self._characters())
        base = list(dict.fromkeys([*base, *asked_for]))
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
            is_protected=self.method == "pruning" and not self._min_documents,
            min_documents=self._min_documents,
        )
        roles = set(required.commonest_roles(origin or Origin(), self._min_documents or 2, forbidden))
        roles.update(chat.MAIN_ROLES if self.chat_template else ())
        return request.including(required.tokens_of_roles(sorted(roles), pipeline))

    def _as_json(self, pipeline: Pipeline) -> dict[str, Any]:
        """The settings as JSON values, for the tokenizer's card."""
        values = {field.name: getattr(self, field.name) for field in fields(self) if field.name not in _INCIDENTAL}
        values |= {"constraint": self._constraint, "initial_alphabet": sorted(self._characters())}
        values |= {name: getattr(pipeline, name) for name in (*_INHERITED, "continuing_subword_prefix")}
        del values["parity_texts"], values["chat_template"]
        # The patterns may spell the very strings that must stay private.
        values["forbidden"] = plural(len(self.forbidden), "pattern") if self.forbidden else None
        values["added_tokens"] = [str(token) for token in self.added_tokens] if self.added_tokens else None
        if required.is_tokenizer(self.required_tokens):
            values["required_tokens"] = "those of an earlier tokenizer"
        if self.group_weights is not None:
            values["group_weights"] = {str(label): float(weight) for label, weight in self.group_weights.items()}
        values |= {"special_tokens": [str(token) for token in self._special_tokens()]}
        values |= {role: str(token) for role, token in self._given_roles().items()}
        plain = {name: value.item() if isinstance(value, np.generic) else value for name, value in values.items()}
        return {name: value for name, value in plain.items() if value is not None or name not in ROLES}


def _as_list(name: str, given: Any) -> list[Any]:
    if isinstance(given, str | bytes | AddedToken | re.Pattern) and name != "initial_alphabet":
        of_a_file = " For a file, give a pathlib.Path." if name == "required_tokens" else ""
        raise ArgumentError(f"{name} must be a list. Write [{given!r}].{of_a_file}")
    if isinstance(given, Mapping) or not isinstance(given, Iterable):
        raise ArgumentError(f"{name} must be a list, not {type(given).__name__}. {_LISTS[name]}")
    # A set's order would differ from run to run.
    return sorted(given, key=str) if isinstance(given, set | frozenset) else list(given)


def _unknown(trainer: TrainerSettings, name: str) -> ArgumentError:
    owner = type(trainer).__name__
    close = get_close_matches(_INSTEAD.get(name, name), list(trainer.__dataclass_fields__), 1)
    fix = f"Did you mean {close[0]!r}?" if close else f"help({owner}) lists them."
    return ArgumentError(f"{owner} has no setting {name!r}. {fix}")


def _check_text(name: str, value: Any) -> None:
    if not isinstance(value, str) or not value or value.encode(errors="ignore").decode() != value:
        raise ByteSpanError(f"{value!r} cannot be used for {name}. Give a non-empty string of valid Unicode.")
