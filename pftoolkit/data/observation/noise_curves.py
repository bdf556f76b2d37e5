"""A detector's noise against frequency, as the observatories publish it."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pftoolkit.support import checks
from pftoolkit.support.checks import units
from pftoolkit.support.checks.types import Numbers
from pftoolkit.support.checks.types import Table as AnyTable
from pftoolkit.support.checks.values import LOWEST_LIKELY_ASD
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.storage.atomic import PathLike
from pftoolkit.support.storage.labels import digest
from pftoolkit.support.tables.cells import Vocabulary
from pftoolkit.support.tables.containers import read_table
from pftoolkit.support.tables.table import Table

_VOCABULARY = Vocabulary(
    {
        "frequency": "frequency frequencies freq freqs f",
        "asd": "asd strainasd noiseasd amplitudespectraldensity sqrtpsd sqrts sqrtsn sqrtsh",
        "psd": "psd strainpsd noisepsd powerspectraldensity",
        "noise": "noise strain strainnoise sensitivity total",
    },
    unit="Hz",
    needs_headings=True,
)
_UNITS = {"asd": units.ASD, "psd": units.PSD}
# How each kind's unit is written in a heading, without spaces and brackets and in small letters.
_UNIT_SPELLINGS = {
    "asd": re.compile(
        r"(1|h|strain)?(/(sqrt|rt|root|√)hz|/hz(\^|\*\*)(1/2|0?\.5))|hz\W*-(1/2|0?\.5)"
        r"|(strain)?s\W*1/2|s\W*1/2strain"
    ),
    "psd": re.compile(r"(1|(h|strain)\W*2)?/hz|hz\W*-1|(strain\W*2)?s|sstrain\W*2"),
}
# No detector's PSD in 1/Hz stays above `LOWEST_LIKELY_ASD`, and no ASD stays above this. Larger
# numbers are in units of the user's own.
_HIGHEST_LIKELY_ASD = 1e-15
# A frequency may lie this fraction beyond a curve, since files end at 8191.999999999997 and so on.
_EDGE_SLACK = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class NoiseCurve:
    """Called with frequencies in Hz, it gives the amplitude spectral density in 1/sqrt(Hz).

    Attributes:
        name: the file that it came from, for messages.
        frequency: the tabulated frequencies in Hz, rising.
        asd: the amplitude spectral density at each.
    """

    name: str
    frequency: Array
    asd: Array

    # This makes NumPy leave `np.float64(2) * curve` to `__rmul__`.
    __array_ufunc__ = None

    def __call__(self, frequency: Numbers) -> Any:
        wanted = checks.finite("frequency", frequency, "Hz")
        low = self.frequency[0]
        high = self.frequency[-1]
        is_outside = (wanted < low * (1 - _EDGE_SLACK)) | (wanted > high * (1 + _EDGE_SLACK))
        if is_outside.any():
            raise ValueError(
                f"the noise curve {self.name} covers {low:g} to {high:g} Hz, so it does not give "
                f"the noise at {wanted[is_outside].flat[0]:.9g} Hz; choose a frequency within it"
            )
        return np.exp(np.interp(np.log(wanted), np.log(self.frequency), np.log(self.asd)))

    def __mul__(self, factor: float) -> NoiseCurve:
        """The curve with its ASD multiplied by `factor`."""
        factor = checks.scalar("the factor on a noise curve", factor, checks.positive)
        return replace(self, name=f"{factor:g} * {self.name}", asd=factor * self.asd)

    __rmul__ = __mul__

    @property
    def digest(self) -> str:
        """A fingerprint of its values."""
        return digest(self.frequency, self.asd)

    def __repr__(self) -> str:
        best = self.asd.argmin()
        return (
            f"<Noise curve {self.name}, {self.frequency[0]:g} to {self.frequency[-1]:g} Hz, "
            f"lowest ASD {self.asd[best]:.3g} /sqrt(Hz) at {self.frequency[best]:.4g} Hz>"
        )


def read_noise_curve(path: PathLike | AnyTable, kind: str | None = None) -> NoiseCurve:
    """Read a detector's noise against frequency, to pass as `asd=` to an `Observation`.

    Between the listed frequencies the curve is a straight line in the logarithms of both
    columns. Outside them it is refused, never extrapolated.

    Args:
        path: a text file, which may be gzipped, with two columns: the frequency in Hz, and
            the noise. A table or an array of those columns, or a GWpy `FrequencySeries`,
            serves too.
        kind: "asd" if the noise is an amplitude spectral density in 1/sqrt(Hz), or "psd" if
            it is a one-sided power spectral density in 1/Hz. By default the column's
            heading or unit decides, and without one it is an ASD.

    Returns:
        A curve. `curve(frequency)` is the ASD in 1/sqrt(Hz), for a number or an array in
        Hz, and `2 * curve` is a curve with twice the ASD. The arrays `curve.frequency` and
        `curve.asd` hold the listed points.

    Example:
        >>> np.savetxt("noise.txt", [[10, 1e-22], [1000, 1e-24]])
        >>> curve = pf.read_noise_curve("noise.txt")
        >>> f"{curve(100):.1e}"
        '1.0e-23'
    """
    checks.choice("kind", kind, ("asd", "psd", None))
    table, role = _table_and_noise_role(path)
    kind = _kind(table, role, kind)
    frequency = table.numbers("frequency", "Hz")
    # The heading's unit has served to tell the kind, and holds no factor.
    noise = table.with_unit(role, "").numbers(role, _UNITS[kind], blank=np.inf)

    rows = _rows_of_curve(table, frequency, noise)
    _check_magnitude(table.name, kind, noise[rows])
    asd = np.sqrt(noise[rows]) if kind == "psd" else noise[rows]
    return NoiseCurve(re.split(r"[/\\]", table.name)[-1], frequency[rows], asd)


def _table_and_noise_role(given: Any) -> tuple[Table, str]:
    """The table with a column for the frequency, and the role of its column of noise."""
    if hasattr(type(given), "frequencies"):  # GWpy's FrequencySeries
        has_unit = str(given.unit) != ""
        given = {"frequency": given.frequencies, "noise": given if has_unit else given.value}
    table = read_table("table", given, _VOCABULARY)
    if table is None:
        pairs = np.asarray(given)
        if pairs.shape[1:] != (2,):
            raise ValueError(
                "path must be a file, a table, or an array with a row of (frequency, noise) for "
                f"each point; got {type(given).__name__} of shape {pairs.shape}"
            )
        return _table_and_noise_role({"frequency": pairs[:, 0], "noise": pairs[:, 1]})

    role = table.first_of("asd", "psd", "noise")
    if role is not None and "frequency" in table.roles:
        return table, role
    if len(table.columns) != 2:
        raise ValueError(
            f"{table.name} has {len(table.columns)} column(s), and a noise curve has two: the "
            "frequency and the noise; head those 'frequency' and 'asd', or pass just the two, as "
            "in numpy.loadtxt(path, usecols=(0, 1))"
        )
    role = role or "noise"
    is_reversed = table.roles[1] == "frequency" or table.roles[0] == role
    return table.with_roles([role, "frequency"] if is_reversed else ["frequency", role]), role


def _kind(table: Table, role: str, given: str | None) -> str:
    """Either "asd" or "psd". The argument, the heading and the unit must not disagree."""
    column = table.column(role)
    assert column.heading is not None
    says = {f"kind={given!r}": given, f"the heading {column.heading.text!r}": role}
    if column.unit:
        written = re.sub(r"[\s(){}]", "", column.unit.lower())
        of_unit = [kind for kind, unit in _UNIT_SPELLINGS.items() if unit.fullmatch(written)]
        if not of_unit and column.own_unit is None and written != "strain":
            raise ValueError(
                f"the noise in {table.name} has the unit {column.unit!r}, which is not "
                "understood; convert it to 1/sqrt(Hz) or 1/Hz"
            )
        says[f"the unit {column.unit!r}"] = of_unit[0] if of_unit else None

    signs = {kind: sign for sign, kind in says.items() if kind in _UNITS}
    if len(signs) > 1:
        raise ValueError(
            f"for {table.name}, {signs['asd']} means an ASD but {signs['psd']} means a PSD; "
            "correct the one that is wrong"
        )
    return "psd" if "psd" in signs else "asd"


def _rows_of_curve(table: Table, frequency: Array, noise: Array) -> Array:
    """The rows in order of frequency, without the zeros or infinities that pad a curve's ends."""
    table.refuse(frequency < 0, lambda row: f"the frequency {frequency[row]:g} is negative")
    table.refuse(noise < 0, lambda row: f"the noise {noise[row]:g} is negative; is it a logarithm?")
    has_value = (frequency > 0) & (noise > 0) & np.isfinite(noise)
    if has_value.sum() < 2:
        raise ValueError(f"{table.name} gives the noise at fewer than two frequencies; add more")

    is_inside = (frequency >= frequency[has_value].min()) & (
        frequency <= frequency[has_value].max()
    )
    table.refuse(is_inside & ~has_value, lambda row: "the noise is zero or missing; remove the row")
    rows = np.flatnonzero(has_value)
    rows = rows[np.argsort(frequency[rows], kind="stable")]

    is_contradicted = np.zeros(table.n_rows, dtype=bool)
    is_contradicted[rows[1:]] = (np.diff(frequency[rows]) == 0) & (np.diff(noise[rows]) != 0)
    table.refuse(
        is_contradicted,
        lambda row: f"{frequency[row]:g} Hz is listed twice with different noise; keep one row",
    )
    if frequency[rows[-1]] < _HIGHEST_LIKELY_ASD:
        raise ValueError(
            f"the frequencies in {table.name} end at {frequency[rows[-1]]:.2g} Hz, so they look "
            "like the noise; put the frequency in the first column, or add headings"
        )
    return rows[np.unique(frequency[rows], return_index=True)[1]]


def _check_magnitude(name: str, kind: str, noise: Array) -> None:
    """An ASD and a PSD of strain differ by twenty orders of magnitude, so a slip is plain."""
    lowest = noise.min()
    if kind == "asd" and lowest < LOWEST_LIKELY_ASD:
        raise ValueError(
            f"the noise in {name} falls to {lowest:.2g}, which is too low for an ASD in "
            "1/sqrt(Hz) and looks like a PSD in 1/Hz; read it with kind='psd'"
        )
    if kind == "psd" and LOWEST_LIKELY_ASD < lowest < _HIGHEST_LIKELY_ASD:
        raise ValueError(
            f"the noise in {name} stays above {lowest:.2g}, which is too high for a PSD in 1/Hz "
            "and looks like an ASD in 1/sqrt(Hz); read it with kind='asd'"
        )


# The argument `asd=`: numbers, arrays, curves or a dict of those, checked and sorted by SFT.


def within_range(name: str, asd: Any) -> Array:
    """Outside these bounds the PSD's square leaves float64."""
    return checks.within(name, asd, 1e-70, 1e70)


def levels_and_curves(asd: Any, counts: dict[str, int]) -> tuple[Array, dict[str, NoiseCurve]]:
    """One ASD for each SFT, and the curves by detector. `counts` holds each detector's SFTs."""
    if isinstance(asd, NoiseCurve):
        asd = dict.fromkeys(counts, asd)
    if not isinstance(asd, Mapping):
        return _level_of_each_sft("asd", asd, sum(counts.values())), {}

    by_name: dict[Any, Any] = {getattr(key, "name", key): value for key, value in asd.items()}
    if by_name.keys() != counts.keys():
        raise ValueError(
            f"asd is given for {list(by_name)}, but the detectors are {list(counts)}; give it for "
            "each of those"
        )
    curves = {name: x for name, x in by_name.items() if isinstance(x, NoiseCurve)}
    levels = [
        _level_of_each_sft(f"asd[{name!r}]", 1.0 if name in curves else by_name[name], n_sfts)
        for name, n_sfts in counts.items()
    ]
    return np.concatenate(levels), curves


def _level_of_each_sft(name: str, value: Any, n_sfts: int) -> Array:
    is_path = isinstance(value, os.PathLike) or (isinstance(value, str) and os.path.exists(value))
    if is_path or hasattr(type(value), "frequencies"):
        raise ValueError(f"{name} is a file or a spectrum; pass it through read_noise_curve first")
    if callable(value):
        raise ValueError(
            f"{name} is a function; make a curve of its values with "
            "read_noise_curve({'frequency': f, 'asd': function(f)})"
        )
    levels = within_range(name, checks.asd(name, value))
    if levels.shape not in ((), (n_sfts,)):
        raise ValueError(
            f"{name} has {levels.size} values for {n_sfts} SFTs; give one number, one for each "
            "SFT, a curve from read_noise_curve, or a dict of those by detector"
        )
    return np.broadcast_to(levels, n_sfts)
