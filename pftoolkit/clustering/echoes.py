"""Whether a peak merely repeats a louder one, at a cost that does not grow with their number."""

import numpy as np

from pftoolkit.numerics.arrays import Array
from pftoolkit.numerics.jit import kernel

# A template is an echo of a louder one if it owes this share of its SNR to the SFTs in which
# their tracks come this close.
ECHO_SHARE, _ECHO_BINS = 0.4, 2.0
_SKETCH_SFTS = 32
_RIVALS = 8


class _Bucket:
    """Tracks of similar mean, less an origin, so that float32 can hold them."""

    def __init__(self, n_sfts: int) -> None:
        self.count = 0
        self.tracks: Array = np.empty((0, n_sfts), dtype=np.float32)
        self.sketches: Array = np.empty((0, _SKETCH_SFTS), dtype=np.float32)

    def add(self, track: Array, sketch: Array) -> None:
        if self.count == len(self.tracks):
            self.tracks, self.sketches = (
                np.resize(x, (2 * self.count + 1, x.shape[1])) for x in (self.tracks, self.sketches)
            )
        self.tracks[self.count], self.sketches[self.count] = track, sketch
        self.count += 1


class KeptTracks:
    """`spread` bounds how far, in bins, a track strays from its frequency."""

    def __init__(self, spread: float) -> None:
        self._width = spread + 2 * _ECHO_BINS
        self._buckets: dict[int, _Bucket] = {}

    def _place(self, track: Array) -> tuple[int, Array]:
        sketched = np.arange(_SKETCH_SFTS) * (track.size - 1) // (_SKETCH_SFTS - 1)
        return int(track[sketched].sum() / _SKETCH_SFTS // self._width), sketched

    def has_echo(self, track: Array, terms: Array, share: float = ECHO_SHARE) -> bool:
        """Whether `track` is the echo of one that is kept. `terms` are the parts of its SNR."""
        own, sketched = self._place(track)
        for number in (own, own - 1, own + 1):
            if (bucket := self._buckets.get(number)) is not None:
                offsets, sketches = track - number * self._width, bucket.sketches[: bucket.count]
                if _is_echo(offsets, terms, share, sketched, sketches, bucket.tracks):
                    return True
        return False

    def add(self, track: Array) -> None:
        own, sketched = self._place(track)
        offsets = track - own * self._width
        self._buckets.setdefault(own, _Bucket(track.size)).add(offsets, offsets[sketched])


@kernel
def _is_echo(
    track: Array, terms: Array, share: float, sketched: Array, sketches: Array, louder: Array
) -> bool:
    """Tests the few `louder` tracks that come close in most of the `sketched` SFTs."""
    sketch, closeness = track[sketched].astype(np.float32), np.zeros(len(sketches), np.int32)
    for i in range(len(sketches)):
        for j in range(sketch.size):
            closeness[i] += abs(sketches[i, j] - sketch[j]) < _ECHO_BINS
    allowed = share * abs(terms.sum())
    for _ in range(_RIVALS):
        rival = closeness.argmax()
        if not closeness[rival]:
            break
        closeness[rival], borrowed, n_shared = 0, 0.0, 0
        for sft in range(track.size):
            is_shared = abs(track[sft] - louder[rival, sft]) < _ECHO_BINS
            borrowed += is_shared * terms[sft]
            n_shared += is_shared
        if borrowed > allowed or n_shared == track.size:
            return True
    return False
