"""All that happens to text before the vocabulary sees it, as one value."""

from dataclasses import dataclass

from tokenizers import Regex, normalizers

from .normalizer import Normalize, normalizer_component
from .patterns import SUPERWORDS
from .pretokens import PreTokenizer


@dataclass(frozen=True, kw_only=True)
class Pipeline:
    """The trainer builds it, counts record it, and the file is written from it. The fields are the trainer's arguments.

    The defaults are what version-1 counts, which lack some fields, were made with.

    >>> Pipeline(pre_tokenizer="words", max_digits=1).pretokens.split(b"in 42")
    [b'in', b' 4', b'2']
    """

    # What `describe_normalizer` and `describe_pre_tokenizer` give.
    normalizer: str | None = None
    pre_tokenizer: str = "gpt2"
    max_digits: int | None = None
    superwords: bool = False
    add_prefix_space: bool = False
    continuing_subword_prefix: str = "##"
    special_tokens: tuple[str, ...] = ()

    @property
    def pretokens(self) -> PreTokenizer:
        pattern = SUPERWORDS[self.pre_tokenizer] if self.superwords else self.pre_tokenizer
        return PreTokenizer(self.continuing_subword_prefix, pattern, self.max_digits)

    @property
    def normalize(self) -> Normalize | None:
        return Normalize(self.normalizer, self.special_tokens) if self.normalizer else None

    def normalizer_component(self) -> normalizers.Normalizer | None:
        steps = [normalizer_component(self.normalizer)] if self.normalizer else []
        if self.add_prefix_space:
            # ByteLevel's own option would put a space before every piece that the Split before it has made.
            steps += [normalizers.Prepend(" "), normalizers.Replace(Regex(r"\A  "), " ")]
        return normalizers.Sequence(steps) if len(steps) > 1 else next(iter(steps), None)
