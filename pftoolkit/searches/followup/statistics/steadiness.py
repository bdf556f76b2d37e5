"""Whether a candidate's 2F grows as a steady source's would, and if not, when it does grow.

A steady source has the same complex amplitude in every part of the run. With Y_k for the matched
sum of part k, W_k for its mean under the fitted source and V_k for its variance,

    chi^2 = sum_k 2 |Y_k - W_k|^2 / V_k

has two degrees of freedom for each part but one (Allen 2005).
"""

import numpy as np
import scipy

from pftoolkit.searches.followup.statistics.full_coherence import FullyCoherent
from pftoolkit.support.numerics.arrays import Array

# The numbers of equal parts that are compared, since a change may be slow or brief.
_N_PARTS = (2, 4, 8, 16, 32)
# The chance that noise makes a steady source look unsteady.
_CHANCE_OF_FALSE_VERDICT = 2e-3
# A misfit below this fraction of 2F is put down to the calibration, which drifts by some percent.
MISFIT_ALLOWED = 0.02
# The most times at which a source is tried for turning on or off.
_N_EDGES = 256


def is_steady(coherent: FullyCoherent) -> bool:
    order = coherent.data.whole_run.order
    matched, mean, variance = (values[order] for values in coherent.matched())
    for n_parts in _N_PARTS:
        firsts = _equal_parts(variance, n_parts)[:-1]
        misfits = np.add.reduceat(matched - mean, firsts)
        chi_squared = np.sum(
            2 * np.abs(misfits) ** 2 / (np.add.reduceat(variance, firsts) + 1e-300)
        )
        n_degrees = 2 * max(firsts.size - 1, 1)
        from_noise = scipy.special.chdtri(n_degrees, _CHANCE_OF_FALSE_VERDICT / len(_N_PARTS))
        if chi_squared > max(from_noise, n_degrees + MISFIT_ALLOWED * coherent.two_f):
            return False
    return True


def _equal_parts(variance: Array, n_parts: int) -> Array:
    """Where up to `n_parts` parts of about equal variance begin, and where the last ends."""
    total = np.cumsum(variance)
    inner = np.searchsorted(total, total[-1] * np.arange(1, n_parts) / n_parts)
    return np.unique([0, *inner, variance.size])


def loudest_window(
    coherent: FullyCoherent, amplitudes: Array | None = None, is_counted: Array | bool = True
) -> Array:
    """Marks the SFTs of the span of time in which a source with these amplitudes is loudest.

    By default they are the best for the whole run. Only the SFTs that are counted decide the span.
    """
    start = coherent.data.start
    order = coherent.data.whole_run.order
    matched, _, variance = ((values * is_counted)[order] for values in coherent.matched(amplitudes))
    edges = _equal_parts(variance, _N_EDGES)
    sums = np.insert(np.cumsum(matched), 0, 0)[edges]
    variances = np.insert(np.cumsum(variance), 0, 0)[edges]

    first, last = np.triu_indices(edges.size, 1)
    power = np.abs(sums[last] - sums[first]) ** 2 / (variances[last] - variances[first] + 1e-300)
    best = power.argmax()
    in_window = order[edges[first[best]] : edges[last[best]]]
    return (start >= start[in_window].min()) & (start <= start[in_window].max())
