"""A user's functions for the general path, and two robust statistics."""

import numpy as np

import pftoolkit as pf


def unchanged(bins, rng):
    return bins


def glitchy(bins, rng):
    return bins * np.where(rng.random((*bins.shape[:2], 1)) < 0.02, 5, 1)


def half_loud(bins, rng):
    return bins * np.where(rng.random((*bins.shape[:2], 1)) < 0.5, 10, 1)


def heavy_tails(bins, rng):
    return bins / np.sqrt(rng.chisquare(6, bins.shape) / 4)


def transient(t, rng):
    return abs(t - rng.uniform(0, t.max(), (len(t), 1))) < t.max() / 3


def decay(t, rng):
    return np.exp(-t / 1e5)


def swing(t, rng):
    return 3e-4 * np.sin(t / 2e4)


def random_walk(t, rng):
    return np.cumsum(rng.normal(0, 3e-5, t.shape), axis=1)


def circular_weights(f_plus, f_cross, noise):
    return (f_plus**2 + f_cross**2) / noise


HOUGH = pf.WeightedSum("hough", circular_weights, lambda power: power > 1.6)
COUNT = pf.WeightedSum("count", lambda a, b, noise: np.ones(a.size), lambda power: power > 1.6)
CLIPPED = pf.WeightedSum("clipped", circular_weights, lambda power: np.minimum(power, 4))
