"""Each claim of the paper as a number, an error and a verdict."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pftoolkit.data.geometry.antenna import antenna_pattern
from pftoolkit.data.observation.observation import S4_START
from pftoolkit.montecarlo.analysis.amplitude_pairs import amplitude_scatters
from pftoolkit.paper.runs import H90_DECLINATIONS, PANELS, Replica
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.numerics.polynomials import off_centre

SIGMAS = 3.0
NEGLIGIBLE = 0.01  # in efficiency; the paper quotes its own to 0.03


class Test(NamedTuple):
    """The claim holds if the number is `relation` (">", "<" or "=") `bound`."""

    claim: str
    quantity: str
    relation: str
    bound: float


def verdict(test: Test, value: float, error: float) -> str:
    if test.relation == "=":
        return "supported" if abs(value - test.bound) <= SIGMAS * error else "contradicted"
    margin = (value - test.bound) * (1 if test.relation == ">" else -1)
    if abs(margin) <= SIGMAS * error:
        return "undecided"
    return "supported" if margin > 0 else "contradicted"


def _sum_claims() -> Iterator[tuple[Test, float]]:
    """How many sums each fit needs: the independent weights of the data, and of its matrix."""
    times = S4_START + 1800 * np.arange(48)
    a, b = antenna_pattern("H1", times, 0.0, 0.5, 0.0)

    def n_sums(responses: list[Array]) -> int:
        products = [x * y for x, y in itertools.product(responses, repeat=2)]
        return sum(np.linalg.matrix_rank(np.array(each)) for each in (responses, products))

    # At psi = 0, F+ is a and Fx is b.
    for name, responses, ratio in [
        ("generalized_1", [a**2, b**2], 5 / 2),
        ("generalized_2", [a**2, b**2, a * b], 8 / 2),
    ]:
        test = Test("The fits take more sums", f"sums of {name} / sums of linear", "=", ratio)
        yield test, n_sums(responses) / n_sums([a**2])


def _score(curves: list[xr.Dataset]) -> dict[str, float]:
    """E: each method's efficiency, averaged over the amplitudes and the replicas."""
    means = np.mean([each["efficiency"].values for each in curves], axis=(0, 2, 3))
    return dict(zip(curves[0]["method"].values.tolist(), means.tolist(), strict=True))


def _largest_reversal(first: dict[str, float], second: dict[str, float], methods: Any) -> float:
    """The widest margin by which some pair of methods is ordered oppositely in the two."""
    pairs = itertools.permutations(methods, 2)
    return max(min(first[a] - first[b], second[b] - second[a]) for a, b in pairs)


def mean_h90(replicas: list[Replica]) -> dict[int, float]:
    """Circular PowerFlux's, by declination in degrees."""
    return {
        x: float(np.mean([each.circular_h90[x] for each in replicas])) for x in H90_DECLINATIONS
    }


def _efficiency_claims(replicas: list[Replica]) -> Iterator[tuple[Test, float]]:
    """The paper's claims about detection efficiency, each with the value that tests it."""
    scores = {panel: _score([x.curves[panel] for x in replicas]) for panel in PANELS}
    methods = list(scores[PANELS[0]])
    rivals = [name for name in methods if name != "circular"]
    for (n_sfts, degrees), score in scores.items():
        quantity = f"E(circular) - E(best other), {n_sfts} SFTs at {degrees} deg"
        lead = score["circular"] - max(score[name] for name in rivals)
        yield Test("Circular is typically best", quantity, ">", -NEGLIGIBLE / 10), lead

    by_sky = {degrees: np.array(list(scores[336, degrees].values())) for degrees in (0, 45, 90)}
    for far, near in [(45, 0), (90, 0), (90, 45)]:
        quantity = f"E at {far} deg - E at {near} deg, mean of methods"
        yield (
            Test("Efficiency rises away from declination 0", quantity, ">", 0),
            np.mean(by_sky[far] - by_sky[near]),
        )
    h90 = mean_h90(replicas)
    for far, near in [(60, 45), (80, 60), (90, 60)]:
        quantity = f"circular's h90 at {far} deg - h90 at {near} deg"
        yield (
            Test("Efficiency rises all the way to the pole", quantity, "<", 0),
            h90[far] - h90[near],
        )
    for far, near in [(45, 0), (90, 45)]:
        quantity = f"range of E at {far} deg - range at {near} deg"
        yield (
            Test("Differences shrink away from declination 0", quantity, "<", 0),
            np.ptp(by_sky[far]) - np.ptp(by_sky[near]),
        )

    quantity = "largest swap in E from 0 to 45 deg, circular aside"
    yield (
        Test("Rankings change", quantity, ">", 0),
        _largest_reversal(scores[336, 0], scores[336, 45], rivals),
    )
    fewer = scores[336, 45]
    more = scores[672, 45]
    gain = min(more[name] - fewer[name] for name in methods)
    yield Test("More SFTs help", "least gain in E from 336 to 672 SFTs", ">", 0), gain
    quantity = "largest swap in E from 336 to 672 SFTs"
    yield (
        Test("More SFTs do not reorder the methods", quantity, "<", NEGLIGIBLE),
        _largest_reversal(fewer, more, methods),
    )

    shifted = [_score(list(x)) for x in zip(*(x.shifted_in_ra for x in replicas), strict=True)]
    change = max(abs(score[name] - scores[336, 0][name]) for score in shifted for name in methods)
    quantity = "largest change in E at ra = 6, 12 or 18 h, 0 deg"
    yield Test("Right ascension hardly matters", quantity, "<", NEGLIGIBLE), change


def _width(injected: Array, detected: Array) -> float:
    """The rms scatter about the best straight line."""
    return float(np.std(detected - np.polyval(np.polyfit(injected, detected, 1), injected)))


def _estimation_claims(replica: Replica) -> Iterator[tuple[Test, float]]:
    """The paper's claims about the estimates, each with the value that tests it."""
    cell = replica.estimation.squeeze(["declination", "amplitude"])
    symbols = {"a_plus_squared": "A+^2", "a_cross_squared": "Ax^2", "both": "A^2"}
    widths = {}
    for method, quantity, injected, detected in amplitude_scatters(cell):
        name = f"{method} {symbols[quantity]}"
        widths[name] = _width(injected, detected)
        if quantity == "both":  # the paper does not say what it plotted circular against
            widths["circular as A+^2"] = _width(cell["injected_a_plus_squared"].values, detected)
        ratio = detected.mean() / injected.mean()
        yield (
            Test("Detected amplitudes fall low", f"mean detected / mean injected, {name}", "<", 1),
            ratio,
        )
    own = cell.sel({"method": "generalized_2"})
    widths["generalized_2 A^2"] = _width(
        *(
            (own[f"{x}a_plus_squared"] + own[f"{x}a_cross_squared"]).values / 2
            for x in ("injected_", "")
        )
    )
    for quantity, rival, note in [
        ("A+^2", "linear A+^2", ""),
        ("A^2", "circular A^2", ""),
        ("A+^2", "generalized_1 A+^2", ""),
        ("Ax^2", "generalized_1 Ax^2", ""),
        ("A+^2", "circular A^2", " (unlike)"),
        ("A+^2", "circular as A+^2", " (unlike)"),
    ]:
        ours = f"generalized_2 {quantity}"
        test = Test(
            f"Generalized II is narrowest{note}", f"width of {ours} / width of {rival}", "<", 1
        )
        yield test, widths[ours] / widths[rival]

    miss = cell["psi"].sel({"method": "generalized_2"}) - cell["injected_psi"]
    wrong = np.mean(np.abs(off_centre(miss.values / (np.pi / 2))) > 0.25)
    yield (
        Test(
            "psi can land in the wrong quadrant",
            "share of trials with 4 psi off by over 90 deg",
            ">",
            0,
        ),
        wrong,
    )


def claim_table(replicas: list[Replica]) -> list[dict[str, str]]:
    """A row for each claim, with its value over all replicas, a jackknife error and a verdict."""
    sums = dict(_sum_claims())
    per_replica = [dict(_estimation_claims(replica)) for replica in replicas]

    def measure(chosen: list[int]) -> dict[Test, float]:
        # Averaging before taking a maximum keeps the noise from biasing it.
        means = {
            test: float(np.mean([per_replica[i][test] for i in chosen])) for test in per_replica[0]
        }
        return sums | dict(_efficiency_claims([replicas[i] for i in chosen])) | means

    everyone = list(range(len(replicas)))
    jackknife = [measure(everyone[:i] + everyone[i + 1 :]) for i in everyone]
    rows = []
    for test, value in measure(everyone).items():
        error = np.std([each[test] for each in jackknife]) * np.sqrt(len(replicas) - 1)
        rows.append(
            {
                "claim": test.claim,
                "quantity": test.quantity,
                "measured": f"{value:.4f}",
                "error": f"{error:.4f}",
                "claim needs": f"{test.relation} {test.bound:g}",
                "verdict": verdict(test, value, error),
            }
        )
    return rows
