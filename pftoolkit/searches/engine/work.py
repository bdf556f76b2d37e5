"""The steps that a search takes, counted without taking them. `planning/timing.py` prices them."""

from dataclasses import astuple, dataclass


@dataclass(frozen=True)
class Work:
    """How often each kind of step is taken. A term is one SFT, or one stretch, in a sum."""

    # In preparing the data:
    searches: float = 0  # what every search does once
    positions: float = 0  # of the sky, to lay out and sort into patches
    noise_estimates: float = 0  # of one bin of one SFT
    whitenings: float = 0  # of one complex bin
    recombinations: float = 0  # of one SFT's bins, at one frequency

    # In the first level of a sum in two:
    reference_tracks: float = 0  # a patch's track and weight, in one SFT
    fft_samples: float = 0  # each with the phase that is removed from it
    table_bins: float = 0  # of one stretch at one slope
    vetoed_table_bins: float = 0  # whose noise moments are interpolated

    # In any sum:
    tasks: float = 0
    placements: float = 0  # finding where a term is read in a table
    additions: float = 0  # of one value from the cache
    slow_additions: float = 0  # of one value that is used too seldom to stay there
    snrs: float = 0  # of one template, for one filter and one channel

    # In choosing candidates:
    table_cells: float = 0  # of the loudest templates, by strip and column
    peaks: float = 0  # that are tried
    peak_terms: float = 0  # the SFTs along those peaks' tracks
    candidates: float = 0
    coherent_terms: float = 0  # the SFTs along their tracks, where those are added with their phase

    def __add__(self, other: "Work") -> "Work":
        return Work(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    def times(self, factor: float) -> "Work":
        return Work(*(factor * count for count in astuple(self)))
