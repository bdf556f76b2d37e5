"""One candidate's way from short stretches to a single one.

Each stage scatters templates around the best of the stage before, on the scale of its own metric,
and then again around the best of those. The stretches double from one stage to the next.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pftoolkit.engine.coherent.whitened import WhitenedSFTs
from pftoolkit.engine.snrs import MIN_UNVETOED_FRACTION
from pftoolkit.followup.local_statistic import LocalCoherentStatistic
from pftoolkit.geometry.template import Template
from pftoolkit.methods import stokes
from pftoolkit.numerics.arrays import Array
from pftoolkit.observation.stretches import Stretches

SURVIVED, FADED, VETOED = "survived", "faded", "vetoed"
ONE_DETECTOR, STATIONARY = "one detector", "stationary"
FITTED = "frequency", "ra", "dec", "spindown"
_ROUNDS = (1.2, 768), (0.6, 512), (0.25, 256)  # the typical mismatch, and the templates
_KEPT, _SELECTIVITY = 192, 1.5  # templates carried on; and e-folds of their odds per unit of SNR
_LEAST_GROWTH = 0.4  # of the SNR that the first stage predicts
_CLEAR_SNR, _FEWER = 20.0, 2  # a peak this loud needs that many times fewer templates
_DETECTOR_SIGMAS, _DETECTOR_SHARE = 4.0, 0.5


@dataclass(frozen=True)
class Ladder:
    """Called with a candidate's number, it gives that one's results. It is sent to Dask workers."""

    data: WhitenedSFTs
    stages: list[Stretches]  # the last has one stretch
    starts: list[list[Template]]  # by candidate: its template, and any mirror image
    least_two_f: float
    effort: float

    def __call__(self, number: int) -> dict[str, Any]:
        results = [self._follow(start) for start in self.starts[number]]
        return max(results, key=lambda x: (x["survived"], np.nan_to_num(x["two_f"])))

    def _follow(self, start: Template) -> dict[str, Any]:
        rng = np.random.default_rng(0)
        best, kept = start, start.moved(**{x: np.array([start.value(x)]) for x in FITTED})
        snrs, expected = np.full((2, len(self.stages)), np.nan)
        result: dict[str, Any] = {**best.parameters} | {"stage_snr": snrs, "expected_snr": expected}
        result |= {"two_f": np.nan, "survived": False}
        odds, strength = np.ones(1), 0.0
        for stage, stretches in enumerate(self.stages):
            near = LocalCoherentStatistic(self.data, best, stretches)
            if near.usable.mean() < MIN_UNVETOED_FRACTION:
                return result | {"verdict": VETOED}
            share = self.effort / (_FEWER if stage and snrs[stage - 1] > _CLEAR_SNR else 1)
            points, snr = _climb(near, near.points(kept), odds, share, rng)
            kept, odds, snrs[stage] = near.templates(points), _odds(snr), snr[0]
            # A source's SNR grows as the deviation does.
            best, strength = kept[0], strength if stage else snr[0] / near.deviation
            expected[stage] = strength * near.deviation
            result |= best.parameters
            if not snr[0] > _LEAST_GROWTH * expected[stage]:
                return result | {"verdict": FADED}
        return result | self._finish(best, rng)

    def _finish(self, best: Template, rng: np.random.Generator) -> dict[str, Any]:
        data, whole = self.data, self.stages[-1]
        near = LocalCoherentStatistic(data, best, whole, balanced=True)
        best = near.templates(_climb(near, np.zeros((1, 5)), np.ones(1), 0.5, rng)[0])[0]
        for _ in range(2):
            best, errors = _summit(LocalCoherentStatistic(data, best, whole, balanced=True), rng)
        near = LocalCoherentStatistic(data, best, whole)
        sums, signal, noise = near.amplitudes(data, whole, np.ones(data.detector_index.size))
        alone = [
            near.amplitudes(data, whole, data.detector_index == x)
            for x in range(data.detector_index.max() + 1)
        ]
        network, by_detector = two_f(sums, noise), np.array([two_f(x[0], x[2]) for x in alone])
        fit = stokes.StokesFit(signal, noise)(stokes.four_sums(sums[None, None, None]))

        common = np.linalg.pinv(signal[0]) @ sums
        predicted = np.sqrt([two_f(own[0] @ common, spread) for _, own, spread in alone])
        lacking = predicted - np.sqrt(by_detector)
        verdict = SURVIVED
        if not network > self.least_two_f:
            verdict = FADED
        elif np.any(lacking > np.maximum(_DETECTOR_SIGMAS, _DETECTOR_SHARE * predicted)) or (
            np.count_nonzero(by_detector) > 1 and by_detector.max() > network + 4
        ):
            verdict = ONE_DETECTOR
        elif self._stationary_two_f(best, near) > network:
            verdict = STATIONARY
        return {
            **best.parameters,
            **errors,
            **{
                name: x.item() * (data.strain_unit if "h0" in name else 1)
                for name, x in fit.items()
            },
            "two_f": network,
            "detector_two_f": by_detector,
            "survived": verdict == SURVIVED,
            "verdict": verdict,
        }

    def _stationary_two_f(self, best: Template, near: LocalCoherentStatistic) -> float:
        """The like of 2F for the loudest steady tone near the track, in one detector."""
        data, loudest = self.data, 0.0
        track, t_sft = best.track(data.geometry) * data.t_sft, data.t_sft
        times = (data.start - data.start.min()) / t_sft + 0.5
        values = (
            near.z * np.exp(2j * np.pi * (best.cycles(data.geometry) % 1)) / np.sqrt(data.noise)
        )
        centre = np.median(track)
        close = np.sinc(np.clip(track - centre, -1, 1)) * near.usable
        values *= close * np.exp(-2j * np.pi * (centre * times % 1))
        slots = np.rint(4 * times).astype(int)
        for own in (data.detector_index == site for site in range(data.detector_index.max() + 1)):
            series = np.zeros(4 * 2 ** int(slots.max()).bit_length(), dtype=complex)
            np.add.at(series, slots[own], values[own])
            variance = np.sum(close[own] ** 2 / data.noise[own]) * (1 + 2 * data.overlaps.mean())
            loudest = max(loudest, 2 * np.abs(np.fft.fft(series)).max() ** 2 / (variance + 1e-30))
        return loudest


def _odds(snr: Array) -> Array:
    # The louder the peak, the more of its SNR the best template of a stage may have missed.
    return np.exp((snr - snr.max()) * _SELECTIVITY / max(1, snr.max() / 10))


def _climb(
    near: LocalCoherentStatistic, points: Array, odds: Array, share: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The loudest points found from these, and their SNRs, in order."""
    snr = near.snr(points)
    for mismatch, count in _ROUNDS:
        count = 32 * max(round(count * share / 32), 1)
        parents = np.searchsorted(np.cumsum(odds) / odds.sum(), (np.arange(count) + 0.5) / count)
        normals = (
            rng.standard_normal((count, 5)) * np.sqrt(mismatch) * rng.uniform(0.2, 0.8, (count, 1))
        )
        new = near.on_sphere(points[parents] + near.steps(normals))
        points, snr = np.concatenate([points, new]), np.concatenate([snr, near.snr(new)])
        order = np.argsort(-snr, kind="stable")[:_KEPT]
        points, snr = points[order], snr[order]
        odds = _odds(snr)
    return points, snr


def _summit(
    near: LocalCoherentStatistic, rng: np.random.Generator
) -> tuple[Template, dict[str, float]]:
    """The top of a parabola through F, which is the log-likelihood; and the errors it implies."""

    def f_statistic(points: Array) -> Array:
        return near.snr(points) * near.deviation + near.mean

    axes = near.tangent_steps() / np.sqrt(max(f_statistic(np.zeros((1, 5)))[0], 10))
    x = 0.7 * rng.standard_normal((256, 4))
    terms = np.column_stack([np.ones(len(x)), x, (x[:, :, None] * x[:, None]).reshape(-1, 16) / 2])
    heights = f_statistic(near.on_sphere(x @ axes))
    fit = np.linalg.solve(terms.T @ terms + 1e-6 * np.eye(21), terms.T @ heights)
    # The metric predicts a curvature of 2; one far below that is the fit's noise.
    values, vectors = np.linalg.eigh(-fit[5:].reshape(4, 4))
    root = vectors / np.sqrt(np.maximum(values, 0.05))
    tops = np.outer([0, 0.5, 1], root @ root.T @ fit[1:5])
    top = tops[f_statistic(near.on_sphere(tops @ axes)).argmax()]
    scattered = top + np.vstack([np.zeros(4), rng.standard_normal((2048, 4)) @ root.T])
    templates = near.templates(near.on_sphere(scattered @ axes))
    apart = {name: templates.value(name) - templates.value(name)[0] for name in FITTED}
    apart["ra"] = (apart["ra"] + np.pi) % (2 * np.pi) - np.pi
    return templates[0], {f"{name}_error": np.sqrt(np.mean(x**2)) for name, x in apart.items()}


def two_f(sums: Array, noise: Array) -> float:
    return 2 * float((sums.conj() @ np.linalg.pinv(noise[0], 1e-9) @ sums).real)
