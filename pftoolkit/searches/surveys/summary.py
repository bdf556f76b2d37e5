"""What a survey's result shows when its name is typed. It is Markdown that also reads as text."""

import itertools
from collections import Counter
from collections.abc import Mapping

import numpy as np
import xarray as xr

from pftoolkit.data.geometry.parameters import parameters_among
from pftoolkit.searches.followup.judging.verdicts import OF_INTEREST
from pftoolkit.searches.parts import Part, describe
from pftoolkit.searches.surveys.followed import NOT_FOLLOWED_UP
from pftoolkit.support.storage.reports import as_markdown

DONE = "done"
FAILED = "failed"
WAITING = "waiting"

_MOST_SOURCES = 20
_MOST_WITHOUT_VERDICT = 5
_MOST_FAILURES = 10
# Enough digits to tell any two candidates apart, and to start a follow-up from.
_FORMATS = {"frequency": ".8f", "ra": ".5f", "dec": ".5f", "t_ascending": ".1f", "period": ".3f"}
_MEASURES = {"snr": ".1f", "two_f": ".1f", "false_alarm": ".2g", "h0": ".2e"}


def summary_of(result: Mapping[str, xr.Dataset]) -> str:
    parts = result["parts"]
    paragraphs = [_coverage(parts), _failures(parts)]
    if "upper_limits" in result:
        paragraphs.append(_best_limit(result["upper_limits"]))
    if "candidates" in result:
        paragraphs += _candidates(result["candidates"])
    if n_warned := int(np.sum(parts["warnings"].values != "")):
        paragraphs.append(f"{_some(n_warned, 'part')} gave warnings, which `parts` lists.")
    paragraphs.append("It holds " + ", ".join(f"`{name}`" for name in result) + ".")
    return "\n\n".join(paragraph.strip() for paragraph in paragraphs if paragraph)


def _some(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def _joined(parts: xr.Dataset, *names: str) -> list[tuple[tuple[str, ...], Part]]:
    """Neighbouring parts as one, while they agree in the variables with these `names`."""
    low, high = (parts[f"frequency_{edge}"].values for edge in ("low", "high"))
    keys = list(zip(*(parts[name].values.tolist() for name in names), strict=True))
    runs = [list(run) for _, run in itertools.groupby(range(len(keys)), keys.__getitem__)]
    return [(keys[run[0]], (low[run[0]], high[run[-1]])) for run in runs]


def _coverage(parts: xr.Dataset) -> str:
    low, high = parts["frequency_low"].values, parts["frequency_high"].values
    counts = Counter(parts["status"].values.tolist())
    title = f"A survey of {describe((low[0], high[-1]))} in {_some(low.size, 'part')}"
    size = f"{parts['n_templates'].values.sum():.2g} templates"
    if counts[DONE] == low.size:
        return f"{title}, all done, with {size}."
    covered = np.sum((high - low)[parts["status"].values == DONE])
    states = ", ".join(f"{counts[x]} {x}" for x in (DONE, FAILED, WAITING) if counts[x])
    return f"{title}: {states}. So far it covers {covered:.6g} Hz, with {size}."


def _failures(parts: xr.Dataset) -> str:
    lines = [
        f"- {describe(band)}: {cause}" for (cause,), band in _joined(parts, "problem") if cause
    ]
    if len(lines) > _MOST_FAILURES:
        lines[_MOST_FAILURES:] = [f"- {len(lines) - _MOST_FAILURES} more, which `parts` lists"]
    return "\n".join(["**Failed**, and tried again by the same call:", "", *lines]) if lines else ""


def _best_limit(limits: xr.Dataset) -> str:
    h0 = limits["h0"].values
    if not np.isfinite(h0).any():
        return "No band has a finite limit."
    best = limits.isel(band=np.nanargmin(h0))
    band = describe((best["frequency_low"].item(), best["frequency_high"].item()))
    n_flagged = np.count_nonzero(limits["on_line"].values | limits["non_gaussian"].values)
    return (
        f"The best {100 * limits.attrs['confidence']:g} % upper limit is h0 = {np.nanmin(h0):.2e}, "
        f"from {band}. That is an ellipticity of {best['ellipticity'].item():.2e} at "
        f"{best['at_distance'].item():g} kpc, and the spin-downs cover ellipticities up to "
        f"{best['spindown_ellipticity'].item():.2g}. Flagged bands: {n_flagged} of {h0.size}."
        + (f" Infinite limits: {np.isinf(h0).sum()}." if np.isinf(h0).any() else "")
    )


def _candidates(candidates: xr.Dataset) -> list[str]:
    verdict = candidates["verdict"].values
    counts = ", ".join(f"{n} {word}" for word, n in Counter(verdict.tolist()).items())
    sentence = f"{_some(verdict.size, 'candidate')}: {counts or 'none'}."
    shown = np.flatnonzero(np.isin(verdict, OF_INTEREST))
    if not shown.size:
        shown = np.flatnonzero(verdict == NOT_FOLLOWED_UP)[:_MOST_WITHOUT_VERDICT]
    if not shown.size:
        return [f"{sentence} None may be a source."]

    formats = {name: _FORMATS.get(name, ".6g") for name in parameters_among(candidates.variables)}
    formats |= {name: spec for name, spec in _MEASURES.items() if name in candidates}
    rows = [
        {"verdict": verdict[row]}
        | {name: format(candidates[name].values[row], spec) for name, spec in formats.items()}
        for row in shown[:_MOST_SOURCES]
    ]
    n_more = shown.size - len(rows)
    return [sentence, as_markdown(rows), f"And {n_more} more." if n_more else ""]
