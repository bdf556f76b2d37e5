"""The sums of `trials.py`, for `LANES` trials at a time.

They go in two steps. The first gives each time one term, over the SFTs that start then:

    w = sum (a, b) z exp(-2 pi i c t) / sqrt(relative noise),

where c is a central offset. At that offset, (Fa, Fb) is the sum of w over a stretch. At k steps s
above or below it, the second step finds

    (Fa, Fb) = C -+ i S,        C = sum w cos(2 pi k s t),        S = sum w sin(2 pi k s t),

so two offsets share their products.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import float32

from pftoolkit.methods.matched import DEFAULT_BINS
from pftoolkit.support.numerics import polynomials
from pftoolkit.support.numerics.arrays import Array, aligned
from pftoolkit.support.numerics.formulas import formula
from pftoolkit.support.numerics.jit import (
    REGISTER_LANES,
    lean_kernel,
    step_kernel,
    to_fit_registers,
)
from pftoolkit.support.numerics.lanes import (
    LANES,
    Complex,
    Lanes,
    lanes_from,
    register_from,
    transposed,
    unsigned,
    zeros,
)

# The values of k in one pass over the terms. Their sums fill half of the registers.
# Tables are made for the most, since they may be sent to a worker with another processor.
MOST_STEPS_AT_ONCE = 2
_STEPS_AT_ONCE = to_fit_registers(wide=MOST_STEPS_AT_ONCE, narrow=1)
# A term has a real and an imaginary part for a, and then for b.
_N_PARTS = 4
_N_SUMS = 2 * _N_PARTS * _STEPS_AT_ONCE
_TRIALS = lanes_from(0)


class Layout(NamedTuple):
    """What the kernels know of the SFTs. Those that only fill the last lanes have no gain."""

    bin_phase: Array  # the nominal track less the bin nearest to it
    gains: Array  # (a, b) / sqrt(relative noise), along (a and b, SFT)
    times: Array  # t
    time_index: Array  # the place of each SFT's start among all distinct ones
    bounds: Array  # the place at which each stretch begins, and the last ends


class Scratch(NamedTuple):
    z: Array  # along (real and imaginary, trial, SFT), for `LANES` trials
    terms: Array  # w, along (time, part, trial)

    @classmethod
    def of(cls, layout: Layout) -> "Scratch":
        z = aligned((2, LANES, layout.bin_phase.size))
        return cls(z, aligned((layout.bounds[-1], _N_PARTS, LANES)))


@lean_kernel
def add_bank_power(
    bins: Array,
    template_offsets: Array,
    layout: Layout,
    scratch: Scratch,
    groups: Array,
    phasors: Array,
    power: Array,
) -> None:
    """Add each stretch's |Fa|^2 + |Fb|^2 to `power`, along (group, k, above and below, trial).

    The rows of `groups` are the offsets at which each forms z, and their central ones. `phasors`
    is along (k, time, cosine and sine).
    """
    for first in range(0, bins.shape[0], LANES):
        for group in range(groups.shape[1]):
            z_at = groups[0, group : group + 1]
            centre = groups[1, group : group + 1]
            _fill_terms(bins, template_offsets, first, z_at, centre, layout, scratch)
            for lane in range(0, LANES, REGISTER_LANES):
                _add_steps(scratch.terms, lane, layout.bounds, phasors, power[group], first + lane)


@lean_kernel
def add_four_sums(
    bins: Array,
    template_offsets: Array,
    layout: Layout,
    scratch: Scratch,
    nodes: Array,
    out: Array,
) -> None:
    """Add `stokes.four_sums` to `out` along (node, sum, trial), at the offsets `nodes`."""
    for first in range(0, bins.shape[0], LANES):
        for node in range(nodes.shape[0]):
            _fill_terms(bins, template_offsets, first, nodes[node], nodes[node], layout, scratch)
            for stretch in range(layout.bounds.size - 1):
                sums = zeros(_N_PARTS)
                for time in range(layout.bounds[stretch], layout.bounds[stretch + 1]):
                    sums = _plus_term(sums, scratch.terms, time)
                _add_products(sums, out, node, first)


@lean_kernel
def _fill_terms(
    bins: Array,
    template_offsets: Array,
    first_trial: int,
    z_at: Array,
    centre: Array,
    layout: Layout,
    scratch: Scratch,
) -> None:
    """The first step. `z_at` and `centre` hold an offset for each trial, or one for all."""
    for time in range(scratch.terms.shape[0]):
        _clear(scratch.terms, time)
    # One trial is finished before the next, so that its bins are read in the order of the memory.
    for lane in range(LANES):
        # The last trial is repeated in any lanes that are left.
        trial = min(first_trial + lane, bins.shape[0] - 1)
        own = min(trial, z_at.size - 1)
        for first_sft in range(0, layout.bin_phase.size, LANES):
            z = _recombined(bins, trial, first_sft, template_offsets[trial], z_at[own], layout)
            _keep_turned(z, centre[own], layout.times, first_sft, lane, scratch.z)
    for first_sft in range(0, layout.bin_phase.size, LANES):
        _add_to_terms(scratch, layout, first_sft)


@step_kernel
def _add_steps(
    terms: Array, lane: int, bounds: Array, phasors: Array, power: Array, first_trial: int
) -> None:
    """The second step, for the trials whose `terms` begin at this `lane`."""
    for number in range(phasors.shape[0] // _STEPS_AT_ONCE):
        for stretch in range(bounds.size - 1):
            sums = zeros(_N_SUMS, REGISTER_LANES)
            for time in range(bounds[stretch], bounds[stretch + 1]):
                sums = _plus_turned_term(sums, terms, lane, phasors, number, time)
            _add_powers(sums, power, number, first_trial)


@formula
def _clear(terms: Array, time: int) -> None:
    for part in range(_N_PARTS):
        terms[time, part, _TRIALS] = 0


@formula
def _recombined(
    bins: Array, trial: int, first_sft: int, template_offset: Lanes, offset: Lanes, layout: Layout
) -> Complex:
    """z of `LANES` SFTs, from `bins` along (trial, real and imaginary, bin, SFT)."""
    trial, sfts = unsigned(trial), lanes_from(unsigned(first_sft))
    x = polynomials.off_centre(layout.bin_phase[sfts] + template_offset) + offset.astype(float32)

    # All bins share the factor sin(pi x) / pi of their weights. The norm removes its size.
    total = Complex(0, 0)
    squared_norm = 0
    for index in range(DEFAULT_BINS):
        weight = polynomials.relative_leakage(x, index - DEFAULT_BINS // 2)
        total += Complex(bins[trial, 0, index, sfts], bins[trial, 1, index, sfts]) * weight
        squared_norm += weight * weight

    # Its sign still matters to a coherent sum.
    return total * (polynomials.alternating(np.floor(x)) / np.sqrt(squared_norm))


@formula
def _keep_turned(
    z: Complex, centre: Lanes, times: Array, first_sft: int, lane: int, out: Array
) -> None:
    sfts = lanes_from(first_sft)
    out[0, lane, sfts], out[1, lane, sfts] = z * polynomials.phasor(-centre * times[sfts])


@formula
def _add_to_terms(scratch: Scratch, layout: Layout, first_sft: int) -> None:
    """A transpose takes the lanes from the SFTs to the trials."""
    first_sft = unsigned(first_sft)
    sfts = lanes_from(first_sft)
    for part in range(2):
        by_sft = transposed([scratch.z[part, trial, sfts] for trial in range(LANES)])
        for i, z in enumerate(by_sft):
            time = unsigned(layout.time_index[first_sft + i])
            for pattern in range(2):
                gain = layout.gains[pattern, first_sft + i]
                scratch.terms[time, 2 * pattern + part, _TRIALS] += gain * z


@formula
def _plus_turned_term(
    sums: Sequence[Lanes], terms: Array, lane: int, phasors: Array, number: int, time: int
) -> list[Lanes]:
    """`sums` run over (k within the pass, C and S, part)."""
    number, time, trials = unsigned(number), unsigned(time), register_from(unsigned(lane))
    places = np.ndindex(_STEPS_AT_ONCE, 2, _N_PARTS)
    return [
        total + phasors[number * _STEPS_AT_ONCE + k, time, wave] * terms[time, part, trials]
        for total, (k, wave, part) in zip(sums, places, strict=True)
    ]


@formula
def _add_powers(sums: Sequence[Lanes], power: Array, number: int, first_trial: int) -> None:
    trials = register_from(first_trial)
    as_complex = list(map(Complex, sums[::2], sums[1::2]))
    for k in range(_STEPS_AT_ONCE):
        c_a, c_b, s_a, s_b = as_complex[4 * k : 4 * k + 4]
        above = (c_a - s_a.times_i()).power() + (c_b - s_b.times_i()).power()
        below = (c_a + s_a.times_i()).power() + (c_b + s_b.times_i()).power()
        power[number * _STEPS_AT_ONCE + k, 0, trials] += above
        power[number * _STEPS_AT_ONCE + k, 1, trials] += below


@formula
def _plus_term(sums: Sequence[Lanes], terms: Array, time: int) -> list[Lanes]:
    return [total + terms[unsigned(time), part, _TRIALS] for part, total in enumerate(sums)]


@formula
def _add_products(sums: Sequence[Lanes], out: Array, node: int, first: int) -> None:
    """They are formed in float64, since the fit takes their differences."""
    parts = [total.astype(float) for total in sums]
    f_a = Complex(*parts[:2])
    f_b = Complex(*parts[2:])
    cross = f_a * f_b.conjugate()
    products = [
        f_a.power() + f_b.power(),
        f_a.power() - f_b.power(),
        2 * cross.real,
        2 * cross.imag,
    ]
    for i, product in enumerate(products):
        out[node, i, lanes_from(first)] += product
