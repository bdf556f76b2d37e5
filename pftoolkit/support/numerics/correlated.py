"""Correlated normal variables, and how they cluster above a high level."""

import numpy as np
import scipy

from pftoolkit.support.numerics.arrays import Array


def as_correlation(matrix: Array) -> Array:
    """A correlation matrix near a symmetric `matrix` that may have negative eigenvalues."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    covariance = (eigenvectors * np.maximum(eigenvalues, 0)) @ eigenvectors.T
    deviations = np.sqrt(np.diag(covariance))
    return covariance / np.outer(deviations, deviations)


def correlated(covariance: Array, independent: Array) -> Array:
    """Normal variables with this covariance, from `independent` ones along (variable, draw).

    The symmetric root does not depend on the signs of the eigenvectors, which differ from one
    machine to another.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    root = (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))) @ eigenvectors.conj().T
    return root @ independent


def passing_with_first(correlation: Array, noise: Array, levels: Array) -> Array:
    """Whether each variable passes a level that the first does, along (level, variable, draw).

    `noise` holds draws of the variables with this `correlation`, along (variable, draw).
    """
    # 1. Give the first variable evenly spaced quantiles of the tail above each level.
    n_draws = noise.shape[1]
    tail_chances = scipy.special.ndtr(-levels)[:, None] * (np.arange(n_draws) + 0.5) / n_draws
    first = -scipy.special.ndtri(tail_chances)[:, None]

    # 2. The others follow in proportion to their correlation with it.
    conditioned = noise + correlation[0, :, None] * (first - noise[0])
    return conditioned > levels[:, None, None]
