"""Slow, obvious versions of the algorithms, which the kernels are checked against."""

import math
import warnings
from collections import Counter, defaultdict
from functools import cache
from itertools import pairwise

import numpy as np
from hypothesis import strategies as st
from small_counts import entries_of
from tokenizers import Regex, Tokenizer, decoders, models, trainers
from tokenizers.pre_tokenizers import ByteLevel, Sequence, Split

from bytespan_hf import ByteSpanTrainer

PRESETS = ["general", "words", "gpt2", "cl100k", "o200k", "none"]
AWKWARD = ["#", "##", " ", "  ", "\n", "\t", "\r\n", "\0", "\x1f", "\x85", "\xa0", "\u3000", "'", "'s", "'ll", "'re"]
AWKWARD += ["a", "word", "Z", "1", "٣", ".", "!", "é", "e\u0301", "中", "文", "ก", "😀", "Ġ", "<", "|>", "_"]
AWKWARD += ["’", "\u0301", "\u200d", "ि", "ǅ", "ʰ", "WORD", "'LL", "'ſ", "/", "\r", "123", "\ufe0f", "\U000e0100"]
AWKWARD += ["-", "，", "("]
awkward_texts = st.lists(
    st.one_of(
        st.sampled_from(AWKWARD),
        st.characters(codec="utf-8"),
        st.builds(
            str.__mul__, st.sampled_from(AWKWARD), st.sampled_from([3, 8, 9, 17, 31, 32, 33, 63, 64, 65, 66, 130])
        ),
    ),
    max_size=12,
).map("".join)


# ByteLevel spells a printable byte as itself, and the others in their order from U+0100 on.
ALPHABET = sorted(ByteLevel.alphabet())
BYTE_OF = dict(zip(ALPHABET, sorted(range(256), key=lambda byte: chr(byte) not in ALPHABET), strict=True))


def unspell(token):
    return bytes(map(BYTE_OF.get, token))


@cache
def _pre_tokenizer(prefix, pattern, superwords):
    options = {"continuing_subword_prefix": prefix, "pre_tokenizer": pattern, "superwords": superwords}
    trainer = ByteSpanTrainer(800, special_tokens=[], method="frequency", show_progress=False, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return trainer.train_from_dataset([{"text": "a", "surprisal": [1.0]}]).backend_tokenizer.pre_tokenizer


def pretokens(text, prefix="##", pattern="gpt2", superwords=False):
    """As `tokenizers` cuts the text for a trained tokenizer."""
    return [unspell(piece) for piece, _ in _pre_tokenizer(prefix, pattern, superwords).pre_tokenize_str(text)]


CONTRACTION = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)"
UPPER, LOWER, LEAD = r"[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]", r"[\p{Ll}\p{Lm}\p{Lo}\p{M}]", r"[^\r\n\p{L}\p{N}]?"
REST = r"|\p{N}{1,3}| ?[^\s\p{L}\p{N}]+[\r\n%s]*|\s*[\r\n]+|\s+(?!\S)|\s+"
PUBLISHED = {
    "cl100k": rf"{CONTRACTION}|{LEAD}\p{{L}}+" + REST % "",
    "o200k": f"{LEAD}{UPPER}*{LOWER}+{CONTRACTION}?|{LEAD}{UPPER}+{LOWER}*{CONTRACTION}?" + REST % "/",
}
STOCK_PATTERNS = ["gpt2", *PUBLISHED]


def stock_bpe(texts, size, pattern):
    tokenizer = Tokenizer(models.BPE())
    steps = [Split(Regex(PUBLISHED[pattern]), "isolated")] if pattern in PUBLISHED else []
    tokenizer.pre_tokenizer = Sequence([*steps, ByteLevel(add_prefix_space=False, use_regex=not steps)])
    tokenizer.decoder = decoders.ByteLevel()
    trainer = trainers.BpeTrainer(vocab_size=size, initial_alphabet=ALPHABET, show_progress=False)
    tokenizer.train_from_iterator(texts, trainer)
    return tokenizer


def joins(word, values, index, constraint, threshold, margin):
    now, before = np.float32(values[index]), np.float32(values[index - 1])
    if index == 1 and word.startswith(b" "):
        return constraint != "global" or now < threshold
    with np.errstate(invalid="ignore"):
        falls = now - before < np.float32(margin)
    if constraint == "global":
        return now < threshold and before < threshold
    return falls or (constraint == "combined" and now < threshold)


def cut_words(text, values, constraint, threshold=0, margin=0, pattern="gpt2"):
    """Each pre-token, as a tuple of its spans."""
    position = 0
    for word in pretokens(text, pattern=pattern):
        own = values[position : position + len(word)]
        cuts = [i for i in range(1, len(word)) if not joins(word, own, i, constraint, np.float32(threshold), margin)]
        yield tuple(word[start:end] for start, end in pairwise([0, *cuts, len(word)]))
        position += len(word)


def word_counts(rows, constraint, threshold=0, pattern="gpt2"):
    return Counter(
        word for row in rows for word in cut_words(row["text"], row["surprisal"], constraint, threshold, 0, pattern)
    )


def span_counts(words):
    spans = Counter()
    for word, count in words.items():
        for index, span in enumerate(word):
            if len(span) > 1 and not (index == 0 and len(span) == 2 and span.startswith(b" ")):
                spans[span, int(index > 0)] += count
    return spans


def ranked(spans, min_frequency=1):
    return sorted((span for span in spans if spans[span] >= min_frequency), key=lambda span: (-spans[span], span))


def seeded_bpe(words, seeds, size):
    def symbols(word):
        for index, span in enumerate(word):
            whole = (span, int(index > 0)) in seeds
            yield from [span] if whole else [bytes([byte]) for byte in span]

    known, learned = set(seeds), list(seeds)
    words = [(list(symbols(word)), count) for word, count in words.items()]
    while len(learned) < size:
        pairs = Counter()
        for word, count in words:
            for index, (left, right) in enumerate(pairwise(word)):
                pairs[left + right, int(index > 0), len(left)] += count
        if not pairs:
            break
        text, form, split = min(pairs, key=lambda pair: (-pairs[pair], pair))
        for word, _ in words:
            index = 0
            while index < len(word) - 1:
                if int(index > 0) == form and word[index : index + 2] == [text[:split], text[split:]]:
                    word[index : index + 2] = [text]
                index += 1
        if (text, form) not in known and not (form == 0 and len(text) == 2 and text.startswith(b" ")):
            known.add((text, form))
            learned.append((text, form))
    return learned


def table_of(counts, group=None):
    """SpanCounts, or one group of them, as `word_counts` gives them."""
    table = Counter()
    for entry in entries_of(counts):
        if group is None or counts.groups[entry.group] == group:
            table[tuple(entry.text[start:end] for start, end in pairwise([*entry.cuts, None]))] += entry.count
    return table


def levels_of(values):
    """The incremental method's thresholds are the floats with three bits after the first. This numbers those from 0."""
    return ((np.array(values, np.float32).view(np.uint32) >> 20) + 2048).tolist()


def threshold_at(level):
    return float(np.uint32(level - 2048 << 20).view(np.float32))


def learned_tokens(tokenizer, first_id=771):
    tokens = tokenizer.convert_ids_to_tokens(list(range(first_id, len(tokenizer))))
    return [(unspell(t[2:]), 1) if t.startswith("##") and t != "##" else (unspell(t), 0) for t in tokens]


class KneserNey:
    """For documents of one piece. Byte 255 stands for a document's start and end."""

    def __init__(self, texts, order, discounts):
        self.order, self.discounts = order, (0, *discounts)
        raw = Counter()
        for text in filter(None, texts):
            data = b"\xff" + text.encode() + b"\xff"
            raw.update(data[i : i + n] for n in range(1, order + 1) for i in range(len(data) - n + 1))
        kept = {gram: count for gram, count in raw.items() if len(gram) == 1 or raw[gram[:-1]] > 1}
        counts = Counter(kept)
        counts[b"\xff"] //= 2
        for gram, count in kept.items():
            if len(gram) > 1:
                counts[gram[1:]] -= count - 1
        self.following = defaultdict(dict)
        for gram, count in counts.items():
            self.following[gram[:-1]][gram[-1]] = count

    def distribution(self, before):
        history, probabilities = b"\xff" + before, np.full(256, 1 / 256)
        for length in range(min(self.order - 1, len(history)) + 1):
            if seen := self.following.get(history[len(history) - length :]):
                total = sum(seen.values())
                probabilities *= sum(self.discounts[min(count, 3)] for count in seen.values()) / total
                for byte, count in seen.items():
                    probabilities[byte] += (count - self.discounts[min(count, 3)]) / total
        return probabilities

    def signals(self, text):
        data = text.encode()
        rows = [self.distribution(data[:index]) for index in range(len(data))]
        return {
            "surprisal": [-math.log(row[byte]) for row, byte in zip(rows, data, strict=True)],
            "entropy": [-(row * np.log(row)).sum() for row in rows],
            "space_surprisal": [-math.log(row[32]) for row in rows],
            "eos_surprisal": [-math.log(row[255]) for row in rows],
        }
