"""Whether a peak merely repeats a louder one, at a cost that does not grow with their number.

A template is an echo of a louder one if it owes much of its SNR to the times at which their paths
run together. Paths are in resolution bins, with one value for each SFT or stretch.
"""

from collections.abc import Iterator

import numpy as np

from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.numerics.jit import summing_kernel

# The fraction of its SNR that an echo owes to the louder template.
ECHO_FRACTION = 0.4
# Paths run together while they are within this many bins, which is as far as a signal leaks much.
_TOGETHER_BINS = 2.0
# All paths in reach are first compared at this many times, which make a path's sample.
_N_SAMPLED_TIMES = 32
# Only this many, those that are closest in the sample, are then compared at all times.
_N_CLOSEST = 8
# A path that runs with another at this many of the sampled times is surely its echo.
_TIMES_FOR_SURE_ECHO = 29


class _Bucket:
    """Paths of similar mean. They are held less the bucket's origin, so that float32 will do."""

    def __init__(self, n_times: int) -> None:
        self.count = 0
        self.paths: Array = np.empty((0, n_times), dtype=np.float32)
        self.samples: Array = np.empty((0, _N_SAMPLED_TIMES), dtype=np.float32)

    def add(self, path: Array, sample: Array) -> None:
        if self.count == len(self.paths):
            # Doubling the room keeps the time spent on copies in proportion to the count.
            room = 2 * self.count + 1
            self.paths = np.resize(self.paths, (room, path.size))
            self.samples = np.resize(self.samples, (room, _N_SAMPLED_TIMES))
        self.paths[self.count] = path
        self.samples[self.count] = sample
        self.count += 1

    def times_together(self, sample: Array) -> Array:
        """For each path, the number of sampled times at which it runs together with this one."""
        distances = np.abs(self.samples[: self.count] - sample.astype(np.float32))
        return (distances < _TOGETHER_BINS).sum(axis=1)

    def closest_to(self, sample: Array) -> Array:
        """The few paths that run together with this one at the most of the sampled times."""
        n_together = self.times_together(sample)
        closest = np.argsort(-n_together, kind="stable")[:_N_CLOSEST]
        return closest[n_together[closest] > 0]


class KeptPaths:
    """The paths of the candidates so far, in buckets by frequency."""

    def __init__(self, spread: float) -> None:
        """`spread` bounds how far, in bins, a path strays from its frequency."""
        # With buckets this wide, paths that meet are in the same one or in neighbours.
        self._bucket_width = spread + 2 * _TOGETHER_BINS
        self._buckets: dict[int, _Bucket] = {}

    def add(self, path: Array) -> None:
        number = self._bucket_number(path)
        offsets = path - number * self._bucket_width
        bucket = self._buckets.setdefault(number, _Bucket(path.size))
        bucket.add(offsets, offsets[_sampled_times(path)])

    def has_sure_echo(self, path: Array) -> bool:
        """Whether `path` stays so near one that is kept that it need not be measured."""
        sample = path[_sampled_times(path)]
        return any(
            bucket.times_together(sample - origin).max() >= _TIMES_FOR_SURE_ECHO
            for bucket, origin in self._buckets_in_reach(path)
        )

    def has_echo(self, path: Array, terms: Array, fraction: float = ECHO_FRACTION) -> bool:
        """Whether `path` is an echo of one that is kept. `terms` are its SNR's parts by time."""
        sample = path[_sampled_times(path)]
        allowed = fraction * abs(terms.sum(dtype=float))
        for bucket, origin in self._buckets_in_reach(path):
            closest = bucket.closest_to(sample - origin)
            if closest.size and _owes_to_any(path - origin, terms, allowed, bucket.paths, closest):
                return True
        return False

    def _buckets_in_reach(self, path: Array) -> Iterator[tuple[_Bucket, float]]:
        """Each with its origin, the nearest first."""
        if not self._buckets:
            return
        nearest = self._bucket_number(path)
        for number in (nearest, nearest - 1, nearest + 1):
            if number in self._buckets:
                yield self._buckets[number], number * self._bucket_width

    def _bucket_number(self, path: Array) -> int:
        mean = path[_sampled_times(path)].sum() / _N_SAMPLED_TIMES
        return int(mean // self._bucket_width)


def _sampled_times(path: Array) -> Array:
    return np.arange(_N_SAMPLED_TIMES) * (path.size - 1) // (_N_SAMPLED_TIMES - 1)


@summing_kernel
def _owes_to_any(path: Array, terms: Array, allowed: float, louder: Array, closest: Array) -> bool:
    """Whether over `allowed` of the `terms` come from the times shared with one louder path."""
    for i in range(closest.size):
        other = closest[i]
        borrowed = 0.0
        n_shared = 0
        for time in range(path.size):
            is_shared = abs(path[time] - louder[other, time]) < _TOGETHER_BINS
            borrowed += terms[time] * is_shared
            n_shared += is_shared
        if borrowed > allowed or n_shared == path.size:
            return True
    return False
