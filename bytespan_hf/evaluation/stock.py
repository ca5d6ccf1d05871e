"""The BPE that people really train: with the pattern of GPT-2, of GPT-4 and Llama 3 (cl100k), or of GPT-4o (o200k)."""

from tokenizers import Regex, Tokenizer, decoders, models, pre_tokenizers, trainers

from ..corpus import Corpus, documents_of
from ..lm.crossfit import Sampler

_CONTRACTION = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)"
_LEAD = r"[^\r\n\p{L}\p{N}]?"
_UPPER = r"[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]"
_LOWER = r"[\p{Ll}\p{Lm}\p{Lo}\p{M}]"
_PUNCTUATION = r" ?[^\s\p{L}\p{N}]+"
_WHITE_SPACE = [r"\s*[\r\n]+", r"\s+(?!\S)", r"\s+"]
# As they were published. Our presets of the same names add length caps, which BPE does not need.
_ALTERNATIVES = {
    "cl100k": [_CONTRACTION, _LEAD + r"\p{L}+", r"\p{N}{1,3}", _PUNCTUATION + r"[\r\n]*", *_WHITE_SPACE],
    "o200k": [
        f"{_LEAD}{_UPPER}*{_LOWER}+{_CONTRACTION}?",
        f"{_LEAD}{_UPPER}+{_LOWER}*{_CONTRACTION}?",
        r"\p{N}{1,3}",
        _PUNCTUATION + r"[\r\n/]*",
        *_WHITE_SPACE,
    ],
}
STOCK_PATTERNS = ("gpt2", *_ALTERNATIVES)
_SAMPLE_BYTES = 10_000_000
_HELD_OUT_EVERY = 5


def stock_pre_tokenizer(pattern: str) -> pre_tokenizers.PreTokenizer:
    if pattern == "gpt2":
        return pre_tokenizers.ByteLevel(add_prefix_space=False)
    split = pre_tokenizers.Split(Regex("|".join(_ALTERNATIVES[pattern])), "isolated")
    return pre_tokenizers.Sequence([split, pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)])


def train_bpe(texts: list[str], vocab_size: int, pre_tokenizer: pre_tokenizers.PreTokenizer) -> Tokenizer:
    tokenizer = Tokenizer(models.BPE())
    tokenizer.pre_tokenizer, tokenizer.decoder = pre_tokenizer, decoders.ByteLevel()
    alphabet = pre_tokenizers.ByteLevel.alphabet()
    trainer = trainers.BpeTrainer(vocab_size=vocab_size, initial_alphabet=alphabet, show_progress=False)
    tokenizer.train_from_iterator(texts, trainer)
    return tokenizer


def sample_of(source: Corpus) -> list[str]:
    """Text from all over the corpus, or all of a small one."""
    sampled = Sampler(source, _SAMPLE_BYTES)
    for _ in sampled.corpus.read(["text"]):
        pass
    sample = sampled.whole(0) or sampled.sample(0)
    return [text for rows in sample.read(["text"]) for text in documents_of(rows)]


def best_stock_patterns(sample: list[str], vocab_size: int) -> list[str]:
    """The pattern whose BPE needs the fewest tokens for a held-out part of the sample.

    If that is GPT-2's, the better of the modern ones follows it.
    """
    held_out = sample[::_HELD_OUT_EVERY]
    training = [text for index, text in enumerate(sample) if index % _HELD_OUT_EVERY] or sample
    tokens = {}
    for pattern in STOCK_PATTERNS:
        bpe = train_bpe(training, vocab_size, stock_pre_tokenizer(pattern))
        tokens[pattern] = sum(map(len, bpe.encode_batch_fast(held_out)))
    ranked = sorted(tokens, key=tokens.__getitem__)
    return ranked[:2] if ranked[0] == "gpt2" else ranked[:1]
