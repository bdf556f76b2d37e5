"""Plain Numba loops that do what the traced kernels do, for `traced_kernels.py` to time.

Each takes the arguments of the kernel of its name, and was the fastest of the forms that were
tried. They call the same polynomials, on single numbers.
"""

import numpy as np
import scipy
from numpy import float32 as f4
from numpy import uint64 as u8

from pftoolkit.methods import fits
from pftoolkit.montecarlo.kernels import noise_cosine, noise_power
from pftoolkit.searches.engine.coherent.stretch_power import _TAPS
from pftoolkit.support.numerics import fft
from pftoolkit.support.numerics import polynomials as poly
from pftoolkit.support.numerics.arrays import aligned, aligned_rows
from pftoolkit.support.numerics.jit import lean_kernel, shared, step_kernel, summing_kernel
from pftoolkit.support.numerics.philox import philox


def with_scratch(length):
    """Give a kernel a last argument of eight float32 rows, so that it need not allocate."""

    def wrap(kernel):
        return lambda *given: kernel(*given, tuple(aligned_rows(8, length(*given))))

    return wrap


def run_trials(key, first_trial, signals, r, n_sfts, leakage, scratch, sums, saved):
    """It leaves out `saved`, which the paper's five do not use."""
    words, power = aligned_rows(2, r.q.size)
    _run_trials(key, first_trial, signals, r, n_sfts, leakage, words.view(np.uint32), power, sums)


@summing_kernel
def _run_trials(key, first_trial, signals, r, n_sfts, leakage, words, power, sums):
    quarter = r.q.size // 4
    for trial in range(sums.shape[1]):
        _draw(key, 1, first_trial + trial, quarter, words)
        for j in range(n_sfts):
            power[j] = noise_power(words[j])
        i, q, u = signals.intensity[trial], signals.q[trial], signals.u[trial]
        template, offset = signals.template_offset[trial], signals.frequency_offset[trial]
        if i > 0:
            for j in range(n_sfts):
                left = poly.even(leakage, poly.off_centre(r.bin_phase[j] + template) + offset)
                signal = abs(i * r.intensity[j] + q * r.q[j] + u * r.u[j]) * left * left
                power[j] += signal + f4(2) * np.sqrt(signal * power[j]) * noise_cosine(words[j])
        y0 = y1 = y2 = y3 = f4(0)
        for j in range(n_sfts):
            excess = power[j] - f4(1)
            y0 += r.intensity[j] * excess
            y1 += r.q[j] * excess
            y2 += r.u[j] * excess
            y3 += excess
        sums[0, trial], sums[1, trial], sums[2, trial], sums[3, trial] = y0, y1, y2, y3


@step_kernel
def _draw(key, stream, trial, quarter, words):
    a, b, c, d = words, words[quarter:], words[2 * quarter :], words[3 * quarter :]
    for j in range(quarter):
        a[j], b[j], c[j], d[j] = philox(key, j, stream, trial)


@lean_kernel
def _terms(bins, template, z_at, centre, layout, rows):
    """One trial's w, whose four parts go into the last four `rows`."""
    x, real, imaginary, norm, w0, w1, w2, w3 = rows
    n_sfts = layout.bin_phase.size
    for j in range(n_sfts):
        x[j] = poly.off_centre(layout.bin_phase[j] + template) + f4(z_at)
        real[j] = imaginary[j] = norm[j] = 0
    for index in range(bins.shape[1]):
        for j in range(n_sfts):
            weight = poly.relative_leakage(x[j], f4(index - 5))
            real[j] += bins[0, index, j] * weight
            imaginary[j] += bins[1, index, j] * weight
            norm[j] += weight * weight
    for j in range(n_sfts):
        whole = np.floor(x[j])
        scale = (f4(1) - f4(2) * (whole - f4(2) * np.floor(whole / f4(2)))) / np.sqrt(norm[j])
        cos, sin = poly.phasor(-centre * layout.times[j])
        re, im = scale * real[j], scale * imaginary[j]
        real[j], imaginary[j] = re * cos - im * sin, re * sin + im * cos
    for time in range(layout.bounds[-1]):
        w0[time] = w1[time] = w2[time] = w3[time] = 0
    for j in range(n_sfts):
        time = u8(layout.time_index[j])
        w0[time] += layout.gains[0, j] * real[j]
        w1[time] += layout.gains[0, j] * imaginary[j]
        w2[time] += layout.gains[1, j] * real[j]
        w3[time] += layout.gains[1, j] * imaginary[j]


def add_bank_power(bins, template_offsets, layout, scratch, groups, phasors, power):
    """The terms of all the trials come first, so that the inner loop can run over the trials."""
    rows = tuple(aligned_rows(8, bins.shape[3]))
    w = aligned((layout.bounds[-1], 4, power.shape[3]))
    sums = tuple(aligned_rows(4, power.shape[3])), tuple(aligned_rows(4, power.shape[3]))
    _add_bank_power(bins, template_offsets, layout, groups, phasors, power, rows, w, *sums)


@lean_kernel
def _add_bank_power(bins, template_offsets, layout, groups, phasors, power, rows, w, c, s):
    n_trials = w.shape[2]
    for g in range(groups.shape[1]):
        for trial in range(bins.shape[0]):
            _terms(bins[trial], template_offsets[trial], groups[0, g], groups[1, g], layout, rows)
            for part in range(4):
                own = rows[4 + part]
                for time in range(w.shape[0]):
                    w[time, part, trial] = own[time]
        for k in range(phasors.shape[0] * phasors.shape[2]):
            number, step = k // phasors.shape[2], k % phasors.shape[2]
            for stretch in range(layout.bounds.size - 1):
                for part in range(4):
                    cos_sum, sin_sum = c[part], s[part]
                    for i in range(n_trials):
                        cos_sum[i] = sin_sum[i] = 0
                    for time in range(u8(layout.bounds[stretch]), u8(layout.bounds[stretch + 1])):
                        cos, sin = phasors[number, time, step, 0], phasors[number, time, step, 1]
                        for i in range(n_trials):
                            cos_sum[i] += cos * w[time, part, i]
                            sin_sum[i] += sin * w[time, part, i]
                for part in range(0, 4, 2):
                    cr, ci, sr, si = c[part], c[part + 1], s[part], s[part + 1]
                    for i in range(n_trials):
                        x, y = cr[i] + si[i], ci[i] - sr[i]
                        power[g, k, 0, i] += x * x + y * y
                        x, y = cr[i] - si[i], ci[i] + sr[i]
                        power[g, k, 1, i] += x * x + y * y


@with_scratch(lambda bins, *_: bins.shape[3])
@lean_kernel
def add_four_sums(bins, template_offsets, layout, scratch, nodes, out, rows):
    for trial in range(bins.shape[0]):
        for node in range(nodes.shape[0]):
            offset = nodes[node, min(trial, nodes.shape[1] - 1)]
            _terms(bins[trial], template_offsets[trial], offset, offset, layout, rows)
            for stretch in range(layout.bounds.size - 1):
                ar = ai = br = bi = 0.0
                for time in range(u8(layout.bounds[stretch]), u8(layout.bounds[stretch + 1])):
                    ar, ai = ar + rows[4][time], ai + rows[5][time]
                    br, bi = br + rows[6][time], bi + rows[7][time]
                out[node, 0, trial] += ar * ar + ai * ai + br * br + bi * bi
                out[node, 1, trial] += ar * ar + ai * ai - br * br - bi * bi
                out[node, 2, trial] += 2 * (ar * br + ai * bi)
                out[node, 3, trial] += 2 * (ai * br - ar * bi)


@summing_kernel
def _recombine(pairs, first_column, n_bins, x, turns, z):
    n_parts = z.shape[1] // 2
    n = f4(n_bins)
    for sft in range(x.size):
        own = pairs[sft, 2 * first_column[sft] :]
        fraction, nearest = f4(poly.off_centre(x[sft]) + 1e-12), f4(np.rint(x[sft]))
        for part in range(n_parts):
            time = f4((part + 0.5) / n_parts - 0.5)
            re = im = f4(0)
            for k in range(n_bins):
                d = nearest - f4(k) + fraction
                weight = poly.sin_turns(d * f4(0.5 / n_parts)) / poly.sin_turns(d * (f4(0.5) / n))
                weight *= f4(1 - 2 * (k & 1)) / n
                turn = poly.phasor(-d * time)
                re += weight * (own[2 * k] * turn.real - own[2 * k + 1] * turn.imag)
                im += weight * (own[2 * k] * turn.imag + own[2 * k + 1] * turn.real)
            turn = poly.phasor(-turns[sft])
            z[sft, 2 * part] = re * turn.real - im * turn.imag
            z[sft, 2 * part + 1] = re * turn.imag + im * turn.real


@with_scratch(lambda *given: given[-1].size)
@lean_kernel
def _add_power(samples, basis, bounds, points, unrolled, power, rows):
    s0, s1, s2, s3 = rows[0], rows[1], rows[2], rows[3]
    for stretch in range(bounds.size - 1):
        for p in range(power.size):
            s0[p] = s1[p] = s2[p] = s3[p] = 0
        for i in range(u8(bounds[stretch]), u8(bounds[stretch + 1])):
            ar, ai, br, bi = samples[i, 0], samples[i, 1], samples[i, 2], samples[i, 3]
            for p in range(power.size):
                phase = basis[i, 0] * points[0, p]
                for j in range(1, len(unrolled)):
                    phase += basis[i, j] * points[j, p]
                cos, sin = poly.rough_phasor(phase)
                s0[p] = s0[p] + ar * cos + ai * sin
                s1[p] = s1[p] + ai * cos - ar * sin
                s2[p] = s2[p] + br * cos + bi * sin
                s3[p] = s3[p] + bi * cos - br * sin
        for p in range(power.size):
            power[p] += s0[p] * s0[p] + s1[p] * s1[p] + (s2[p] * s2[p] + s3[p] * s3[p])


def _fill_changes(samples, basis, points, unrolled, changes):
    """The inner loops run over the samples, so that the sums stay in registers."""
    x, y = aligned_rows(2, len(samples))
    _sum_changes(samples.T.copy(), basis.T.copy(), points, unrolled, x, y, changes)


@summing_kernel
def _sum_changes(d, basis, points, unrolled, x, y, changes):
    for p in range(points.shape[1]):
        for i in range(x.size):
            phase = f4(0)
            for j in range(len(unrolled)):
                phase += basis[j, i] * points[j, p]
            cos, sin = poly.phasor_less_one(phase)
            x[i], y[i] = d[0, i] * cos + d[1, i] * sin, d[1, i] * cos - d[0, i] * sin
        for k in range(6):
            re = im = f4(0)
            for i in range(x.size):
                re += x[i] * d[2 + k, i]
                im += y[i] * d[2 + k, i]
            changes[k, 0, p], changes[k, 1, p] = re, im


def _slide_windows(by_bin, windows):
    """Each step writes the sorted windows anew, with an infinite value at each end."""
    width = windows.shape[1] - 1
    both = aligned((2, width + 2, by_bin.shape[1]), by_bin.dtype.type)
    both[:] = np.inf
    both[:, 0] = -np.inf
    _slide(by_bin, width, *both)


@lean_kernel
def _slide(by_bin, width, old, new):
    for k in range(by_bin.shape[0] - width):
        for rank in range(width):
            for lane in range(by_bin.shape[1]):
                leaving, entering = by_bin[k, lane], by_bin[k + width, lane]
                below, here, above = old[rank, lane], old[rank + 1, lane], old[rank + 2, lane]
                lower = below if below < leaving else here
                upper = here if here < leaving else above
                value = upper if upper < entering else entering
                new[rank + 1, lane] = lower if lower > value else value
        for lane in range(by_bin.shape[1]):
            by_bin[k, lane] = new[width // 2 + 1, lane]
        old, new = new, old


for _function in (fits._along, fits._polarized_normal, fits._solve_pair, fits.solve):
    shared(_function)
for _function in (fits.circular, fits.linear, fits.generalized_1, fits.generalized_2):
    shared(_function)
shared(fits.squared_amplitudes)


@lean_kernel
def _fit_all(kind, sums, normal, cos, sin, out):
    for i in range(cos.size):
        axis = cos[i], sin[i]
        fit = fits.solve(kind, (sums[0, i], sums[1, i], sums[2, i]), normal, axis)
        out[0, i], out[1, i], out[2, i] = fit
        out[3, i], out[4, i] = fits.squared_amplitudes(kind, fit, axis)


def _inverse_ffts(pairs, starts, cycles_per_bin, has_lag, plan, work, values):
    """With SciPy's FFT, in single precision."""
    k = np.arange(plan.places.size)
    bins = pairs.view(np.complex64)[starts[:, None] // 2 + k]
    if has_lag:
        bins *= np.exp(2j * np.pi * np.outer(cycles_per_bin, k).astype(f4))
    series = scipy.fft.ifft(bins, overwrite_x=True)
    values[:, 0, : k.size], values[:, 1, : k.size] = series.real, series.imag
    values[:, :, k.size :] = 0


@with_scratch(lambda *given: given[-2].shape[2])
@lean_kernel
def _all_steps(terms, length, plan, noise_mean, series, spectra, tables, rows):
    """The two steps around the FFT are plain. The FFT itself is the traced one."""
    real, imaginary = rows[0], rows[1]
    n_samples = terms.basebands.shape[2]
    for stretch in range(tables.shape[0]):
        for slope in range(tables.shape[1]):
            for row in range(4):
                for m in range(series.shape[2]):
                    series[row >> 1, row & 1, m] = 0
            for sft in range(terms.bounds[stretch], terms.bounds[stretch + 1]):
                first, step = terms.first_cycles[slope, sft], terms.cycles_per_sample[slope, sft]
                for m in range(n_samples):
                    cos, sin = poly.phasor(first + step * m)
                    x, y = terms.basebands[sft, 0, m], terms.basebands[sft, 1, m]
                    real[m], imaginary[m] = x * cos + y * sin, y * cos - x * sin
                time = terms.first_sample[sft]
                n_early = min(max(-time, 0), n_samples)
                for row in range(8):
                    pattern, part, is_early = row >> 2, (row >> 1) & 1, row & 1
                    low, high = (0, n_early) if is_early else (n_early, n_samples)
                    out = series[pattern, part, time + low + length * is_early :]
                    gain, own = terms.gains[pattern, sft], rows[part][low:]
                    for m in range(high - low):
                        out[m] += gain * own[m]
            for pattern in range(2):
                fft.long_transform(series[pattern], plan, spectra[pattern])

            n_points = 2 * tables.shape[3]
            for m in range(n_points):
                real[m] = imaginary[m] = -noise_mean[stretch]
            for row in range(4):
                s = spectra[row >> 1, row & 1]
                for m in range(length, s.size):
                    s[m] = s[m - length]
                for m in range(n_points):
                    between = _TAPS[0] * (s[m + 8] + s[m + 9]) + _TAPS[1] * (s[m + 7] + s[m + 10])
                    between += _TAPS[2] * (s[m + 6] + s[m + 11]) + _TAPS[3] * (s[m + 5] + s[m + 12])
                    real[m] += s[m + 8] * s[m + 8]
                    imaginary[m] += between * between
            table = tables[stretch, slope]
            for k in range(table.shape[1]):
                table[0, k], table[2, k] = real[2 * k], real[2 * k + 1]
                table[1, k], table[3, k] = imaginary[2 * k], imaginary[2 * k + 1]


def long_plan(length):
    """Without a plan, a search takes SciPy's FFT between its two traced steps."""
