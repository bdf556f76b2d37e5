"""When an unsteady source is on, and when its phase breaks.

It is fitted as a steady source in the window of time where that gives the highest 2F. Outside the
window it is either off, or goes on at another phase and frequency, as after a glitch.
"""

import numpy as np

from pftoolkit.searches.followup.fitting.fitter import Fit, Fitter
from pftoolkit.searches.followup.statistics.full_coherence import FullyCoherent
from pftoolkit.searches.followup.statistics.instrumental_lines import loudest_chirp
from pftoolkit.searches.followup.statistics.steadiness import is_steady, loudest_window
from pftoolkit.support.numerics.arrays import Array

# The window and the template are fitted in turn, at most this many times.
_MAX_WINDOW_FITS = 3
# Beyond a break in phase, a source must have this fraction of its amplitude, and this much 2F.
# Noise alone gives about 25 in that search.
_MIN_AMPLITUDE_BEYOND_BREAK = 0.5
_MIN_TWO_F_BEYOND_BREAK = 40
# A source is reported as off at an end of the run if that fits better by this many sigmas.
_MIN_SIGMAS_OFF = 3


def loudest_part(fitter: Fitter, fit: Fit) -> FullyCoherent:
    """The best template of any window, on the data of that window.

    The fit to the whole run may be a compromise between the two sides of a glitch. One half of the
    run has no glitch, so each half gives a first guess too. A steady fit beats any other.
    """
    data = fitter.data
    guesses = [FullyCoherent(data, fit.template)]
    is_early = data.start <= np.median(data.start)
    for half in (is_early, ~is_early):
        if half.any():
            template = fitter.refit(data.only(half), fit.start.templates[0], all_stages=True)
            guesses.append(FullyCoherent(data.only(half), template))
    parts = [_in_own_window(fitter, guess) for guess in guesses]
    highest = max(part.two_f for part in parts)
    return max(parts, key=lambda part: (part.two_f > highest / 2 and is_steady(part), part.two_f))


def _in_own_window(fitter: Fitter, guess: FullyCoherent) -> FullyCoherent:
    part = guess
    for _ in range(_MAX_WINDOW_FITS):
        window = loudest_window(FullyCoherent(fitter.data, part.template), part.amplitudes)
        if np.array_equal(window, part.data.is_used):
            break
        data = fitter.data.only(window)
        part = FullyCoherent(data, fitter.refit(data, part.template))
    return part


def when_on(whole: FullyCoherent, part: FullyCoherent) -> dict[str, float]:
    """`on_start`, `on_end` and `phase_break`, from one template on the run and on its window.

    If it is found before or after the window too, at another phase or frequency, then it was on
    there, and its phase broke at the window's edge.
    """
    data = whole.data
    window = part.data.is_used
    first = data.start[window].min()
    last = data.start[window].max()
    times = {"on_start": first, "on_end": last + data.t_sft, "phase_break": np.nan}

    is_before = data.start < first
    is_after = data.start > last
    before = _two_f_beyond_break(whole, part.amplitudes, is_before)
    after = _two_f_beyond_break(whole, part.amplitudes, is_after)
    if before or after:
        times["phase_break"] = times["on_start"] if before > after else times["on_end"]
    if before or not _is_off(whole, part.amplitudes, is_before):
        times["on_start"] = data.start.min()
    if after or not _is_off(whole, part.amplitudes, is_after):
        times["on_end"] = data.start.max() + data.t_sft
    return times


def _is_off(whole: FullyCoherent, amplitudes: Array, is_beyond: Array) -> bool:
    """Whether the marked SFTs clearly prefer no source to this one. A few may say nothing."""
    matched, mean, variance = (values[is_beyond].sum() for values in whole.matched(amplitudes))
    preference = 2 * (abs(matched - mean) ** 2 - abs(matched) ** 2)
    return bool(preference > _MIN_SIGMAS_OFF**2 * variance)


def _two_f_beyond_break(whole: FullyCoherent, amplitudes: Array, is_beyond: Array) -> float:
    """What the source gives in the marked SFTs at a new phase and frequency, or 0 if it is gone."""
    matched, mean, variance = (values[is_beyond] for values in whole.matched(amplitudes))
    if not variance.sum() > 0:
        return 0.0
    times = whole.data.start[is_beyond]
    chirp = loudest_chirp(matched, mean, times, whole.data.t_sft)
    height = abs(chirp.removed_from(matched, times).sum())
    two_f = 2 * height**2 / variance.sum()
    is_there = two_f > _MIN_TWO_F_BEYOND_BREAK and height > _MIN_AMPLITUDE_BEYOND_BREAK * mean.sum()
    return two_f if is_there else 0.0
