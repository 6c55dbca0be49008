"""A sampler of your own: the chance of a row falls in a straight line with its age."""

import numpy as np

from rbtorch import samplers, theory


class Tapered(samplers.Sampler):
    def draw(self, fill, batch_size, rng):
        # The lower of two uniform numbers has a density that falls in a straight line.
        return (rng.random((2, batch_size)).min(axis=0) * fill.size).astype(int)

    def age_distribution(self, size, batch_size):
        """Optional: with it, the monitor predicts as well as measures."""
        chances = (2 * (size - np.arange(size)) - 1) / size**2
        return theory.AgeDistribution(theory.Draws(0, size, batch_size, probabilities=chances))
