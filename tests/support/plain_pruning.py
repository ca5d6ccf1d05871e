"""Pruning in plain Python, to be read from top to bottom. A property test holds the fast version to it.

It starts from the weighted words, and from how often the signal cuts at each of their bytes. To stay short, it has no
prefix, superwords or limits, and takes text to be ASCII. Some sums are cut to whole numbers, as the fast version's are.
"""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np


class Word(NamedTuple):
    text: str
    count: int
    # Its count, less if only a few documents repeat it.
    weight: int
    documents: int
    # For each byte, how often a span starts there, from 0 to 255.
    signal: list[int]


def strings_at(text, place, known):
    """The known strings that start here, from the longest, and then the one byte, which is always a token."""
    longer = [text[place:end] for end in range(len(text), place + 1, -1) if text[place:end] in known]
    return [*longer, text[place]]


def find_candidates(words):
    """Step 2: whole words, and strings that two places share. Returns their places, and the documents of those."""
    places, sightings = Counter(), Counter()
    for word in words:
        for start in range(len(word.text)):
            for end in range(start + 2, len(word.text) + 1):
                places[word.text[start:end]] += 1
                sightings[word.text[start:end]] += word.documents
    whole = {word.text for word in words}
    return {string: count for string, count in places.items() if count > 1 or string in whole}, sightings


def second_opinion(words, places):
    """Step 3: fit a unigram model of pieces to the words. Returns how surely it cuts at each byte, from 0 to 255."""
    counts = {string: 1024 * count for string, count in places.items() if count >= 3}
    counts |= {byte: 1024 * count for byte, count in Counter("".join(word.text for word in words)).items()}
    lightest = sorted(word.weight for word in words)[(len(words) - 1) // 100]
    shares, total = {}, sum(counts.values())
    for _ in range(6):
        expected = dict.fromkeys(counts, 0)
        for text, _, weight, _, _ in words:
            # The chance of the word's rest from each place, and of its start given all of it.
            after, before = {len(text): 1}, Counter()
            for place in reversed(range(len(text))):
                after[place] = sum(counts[s] / total * after[place + len(s)] for s in strings_at(text, place, counts))
            before[0] = 1 / after[0]
            for place in range(len(text)):
                for piece in strings_at(text, place, counts):
                    chance, end = before[place] * counts[piece] / total, place + len(piece)
                    before[end] += chance
                    expected[piece] += int(1024 * math.sqrt(weight / lightest) * chance * after[end] + 1e-6)
            shares[text] = [round(255 * before[place] * after[place]) for place in range(len(text))]
        # Each round drops the weak pieces. All 256 bytes stay possible.
        counts = {piece: count - 2048 for piece, count in expected.items() if len(piece) > 1 and count > 2048}
        total = sum(counts.values()) + sum(count for piece, count in expected.items() if len(piece) == 1) + 256 * 128
        counts |= {byte: count + 128 for byte, count in expected.items() if len(byte) == 1}
    return shares


def prices(words, lexicon, size, correlation, lexicon_weight):
    """Step 3: a token costs 1, less where the two opinions cut and more where they do not. Rare words count most."""
    marginal = sorted((word.weight for word in words), reverse=True)[:size][-1]
    rarities = {text: min(math.sqrt(marginal / weight), 3) * min(16 / len(text), 1) for text, _, weight, _, _ in words}
    sizes = {word.text: word.weight * len(word.text) for word in words}
    mean = sum(int(sizes[text] * rarities[text]) for text in sizes) / sum(sizes.values())
    part, costs = round(256 * lexicon_weight) if correlation >= 0.1 else 0, {}
    for word in words:
        shares = [
            ((256 - part) * own + part * other) // 256
            for own, other in zip(word.signal, lexicon[word.text], strict=True)
        ]
        shares = [share if byte.isalpha() else min(share, 63) for byte, share in zip(word.text, shares, strict=True)]
        rarity = rarities[word.text] * min(0.7 / mean, 1)
        costs[word.text] = [1 + 1.35 * (correlation / 255) * rarity * (63 - share) for share in shares]
    return costs


def miss_chances(words, places, sightings):
    """Step 4: Good-Turing's estimate of how often each candidate will fail to come up in new text."""
    whole = {word.text for word in words}
    kinds = {string: (min(len(string), 16), string in whole) for string in places}
    seen = Counter((kinds[string], sightings[string]) for string in places)
    misses = {}
    for string in sorted(places):
        once, twice, thrice = (seen[kinds[string], times] for times in (1, 2, 3))
        if sightings[string] == 1:
            discount = np.clip(1 - (2 * twice + 1.5) / (once + 2 * twice + 5), 0.3, 0.95)
        else:
            discount = np.clip(2 - (3 * thrice + 5) / (twice + 5), 0.5, 1.9)
        chance = min(1.2 * discount / sightings[string], 0.97)
        of_prefixes = [misses.get(prefix, 0) for prefix in strings_at(string, 0, misses)]
        misses[string] = float(np.float32(max(chance if chance >= 0.02 else 0, *of_prefixes)))
    return misses


def worths(words, costs, misses, vocabulary):
    """What each candidate saves, or would save. At each place a draw is made, and a token matches if it is above its
    chance of missing. So each token matches for a range of draws: those that the longer ones have left."""
    worth = Counter()
    for text, _, weight, _, _ in words:
        rest, reached = {len(text): 0}, Counter({0: float(weight)})

        def cost_after(place, tokens, low, high, rest=rest):
            """Of the word's rest after a match among these tokens, over the draws from `low` to `high`."""
            cost = 0
            for token in tokens:
                cutoff = max(misses.get(token, 0), low)
                cost, high = cost + (high - cutoff) * rest[place + len(token)], cutoff
            return cost

        for place in reversed(range(len(text))):
            rest[place] = costs[text][place] + cost_after(place, strings_at(text, place, vocabulary), 0, 1)
        for place in range(len(text)):
            high = 1 if reached[place] >= 1 else 0
            for string in strings_at(text, place, misses):
                low, end = misses.get(string, 0), place + len(string)
                if high > low and len(string) > 1:
                    without = cost_after(place, strings_at(text[: end - 1], place, vocabulary), low, high)
                    worth[string] += int(reached[place] * (without - (high - low) * rest[end]))
                if high > 0 and (string in vocabulary or len(string) == 1):
                    reached[end] += reached[place] * (high - low)
                    high = low
    # A model would have to learn a word again for each depth of indentation.
    return Counter({s: w // 10 if not s[:2].strip() and s[-1] > " " else w for s, w in worth.items()})


def prune(words, size, costs):
    """Step 5: start from three times too many tokens, and drop and restore them by their worth."""
    places, sightings = find_candidates(words)
    misses = miss_chances(words, places, sightings)

    def best(strings, scores, count):
        return set(sorted(strings, key=lambda string: (-scores[string], -places[string], string))[:count])

    weights = {word.text: word.weight for word in words if len(word.text) > 1}
    vocabulary = best(weights, weights, size)
    vocabulary |= best(places.keys() - vocabulary, places, 2 * size)
    for step in (2.2, 1.6, 1.25, 1.0, 1.3, 1.12, 1.0):
        worth, room = worths(words, costs, misses, vocabulary), int(step * size) - len(vocabulary)
        if room < 0:
            vocabulary = best(vocabulary, worth, int(step * size))
        else:
            vocabulary |= best([string for string in places.keys() - vocabulary if worth[string] > 0], worth, room)
    # Tokens that stand in for one another can all be dropped at once. Of those that begin alike, bring back the best.
    for _ in range(3 if vocabulary else 0):
        worth = worths(words, costs, misses, vocabulary)
        least = max(np.quantile([worth[token] for token in vocabulary], 0.05), 1)
        missed = {}
        for string in sorted(places.keys() - vocabulary, key=lambda string: (-worth[string], string)):
            if worth[string] > 2 * least and len(missed) < len(vocabulary) // 20:
                missed.setdefault(string[:2], string)
        vocabulary = best(vocabulary, worth, len(vocabulary) - len(missed)) | set(missed.values())
    return vocabulary
