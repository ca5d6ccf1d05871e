"""Finding the groups' weights at which the same content costs each group as many tokens."""

import numpy as np

MAX_ROUNDS = 6
# The search ends once the dearest group is this near the mean.
_CLOSE_ENOUGH = 1.007
# A group's tokens fall with a small power of its weight: its elasticity. It is guessed at first, and then measured.
_FIRST_ELASTICITY, _LEAST_ELASTICITY, _GREATEST_ELASTICITY = 0.25, 0.12, 0.5
# A smaller change in the logarithm of a weight says more about chance than about the elasticity.
_LEAST_TELLING_STEP = 0.08
# A group with too little text stays dear whatever its weight. These factors keep it from taking the whole vocabulary.
_LARGEST_STEP, _LARGEST_WEIGHT = 2, 30


class WeightSearch:
    """The secant method, for each group alone, on the logarithms of its weight and its tokens."""

    def __init__(self, weights: np.ndarray) -> None:
        self.weights, self._rounds = weights, 0
        self._elasticities: np.ndarray = np.full(len(weights), _FIRST_ELASTICITY)
        self._last_steps, self._last_excess = np.zeros((2, len(weights)))

    def goes_on(self, tokens: np.ndarray) -> bool:
        """Move weight to the groups that need more tokens, unless the search is over.

        `tokens` has what the parallel text takes in each group, or 0 for a group that it lacks, whose share stays.
        """
        tuned = tokens > 0
        if self._rounds == MAX_ROUNDS or tokens.max() <= _CLOSE_ENOUGH * tokens[tuned].mean():
            return False
        self._rounds += 1
        excess = np.zeros(len(tokens))
        excess[tuned] = np.log(tokens[tuned] / np.median(tokens[tuned]))

        telling = np.abs(self._last_steps) > _LEAST_TELLING_STEP
        measured = (self._last_excess - excess)[telling] / self._last_steps[telling]
        self._elasticities[telling] = (self._elasticities[telling] + measured) / 2
        self._elasticities = self._elasticities.clip(_LEAST_ELASTICITY, _GREATEST_ELASTICITY)
        steps = (excess / self._elasticities).clip(-np.log(_LARGEST_STEP), np.log(_LARGEST_STEP))
        self._last_steps, self._last_excess = steps, excess

        moved = self.weights[tuned] * np.exp(steps[tuned])
        moved = moved.clip(np.median(moved) / _LARGEST_WEIGHT, np.median(moved) * _LARGEST_WEIGHT)
        # Rounded, so that the last bits of a logarithm, which differ between machines, cannot change the vocabulary.
        self.weights[tuned] = np.round(moved / moved.mean(), 4)
        return True
