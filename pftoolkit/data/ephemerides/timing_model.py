"""The rest of a pulsar's timing model, from PINT: what its spin, position and Kepler orbit omit.

All of that is one more delay, which depends on the time at which a wave passes the barycentre. A
term in the phase, such as a glitch, counts as the delay that moves the phase by as much. PINT is
too slow to ask at every use, so the delay is tabulated as polynomials, a block of time at once.

The solar system stays ours. So PINT needs no planetary ephemeris and no clock files, and downloads
nothing.
"""

from __future__ import annotations

import copy
import io
import json
import math
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import erfa
import numpy as np
import scipy

from pftoolkit.data.ephemerides.parfile import DAY, HARMONIC, TimeScale
from pftoolkit.data.geometry import earth
from pftoolkit.data.geometry.template import Template
from pftoolkit.support.numerics.arrays import Array

# Each piece of time has a polynomial of this degree, fitted at these fractions of it. A piece is
# split until that misses them by under `_TOLERANCE` cycles.
_DEGREE = 7
_NODES = (1 - np.cos(np.linspace(0, np.pi, 11))) / 2
_TOLERANCE = 2e-4
_N_PARTS = 4
# In seconds. A piece that is still not fitted at the shortest length holds a jump in the phase.
_LONGEST_PIECE = 2 * DAY
_SHORTEST_PIECE = 0.01
# The pieces that a block starts with, and the most that may be left to fit after a split.
_PIECES_PER_BLOCK = 512
_MOST_PIECES = 50_000
# A model of PINT's keeps the times of its last use, so only one thread may use it.
_PINT_IN_USE = threading.RLock()


@dataclass(frozen=True)
class TimingModel:
    """It is its own `text`, so a result can record it and a worker can make it again.

    That is JSON, with the `lines` that PINT reads, whether they are in TCB, and the `parameters`
    and `reference_time` of the template that the delay is to complete.
    """

    text: str

    @classmethod
    def of(cls, lines: list[str], scale: TimeScale, template: Template) -> TimingModel:
        fields = {
            "lines": lines,
            "is_tcb": scale.is_tcb,
            "parameters": template.parameters,
            "reference_time": template.reference_time,
        }
        return cls(json.dumps(fields))

    def __str__(self) -> str:
        return self.text

    def delay(self, gps: Array) -> tuple[Array, Array]:
        """The delay in seconds and its rate, for waves that pass the barycentre at these times."""
        with _PINT_IN_USE:
            return _table_of(self.text).at(gps)

    def unknown_keys(self) -> list[str]:
        """Those of its lines that PINT leaves out."""
        with _PINT_IN_USE:
            return _table_of(self.text).unknown_keys


class _Table:
    """One model's delay, as far as it has been asked for."""

    def __init__(
        self, lines: list[str], is_tcb: bool, parameters: dict[str, float], reference_time: float
    ) -> None:
        self._scale = TimeScale(is_tcb)
        self._template = Template(parameters, reference_time)
        self._model, self._one_toa, self.unknown_keys = _read_by_pint(lines)
        self._blocks: dict[int, Any] = {}
        self._from_pint(np.array([reference_time]))  # PINT finds some faults only in use

        # An eccentric orbit is as fast at periapsis as a circular one of this period.
        period, _, _, eccentricity, _ = self._template.orbit
        shortest_period = float(period * (1 - eccentricity) ** 1.5)
        self._block_length = _PIECES_PER_BLOCK * min(shortest_period / 2, _LONGEST_PIECE)

    def at(self, gps: Array) -> tuple[Array, Array]:
        times = np.asarray(gps, float)
        numbers = (times // self._block_length).astype(int)
        delay, rate = np.empty((2, *times.shape))
        for number in np.unique(numbers).tolist():
            if number not in self._blocks:
                self._blocks[number] = self._tabulated(number * self._block_length)
            is_inside = numbers == number
            delay[is_inside] = self._blocks[number](times[is_inside])
            rate[is_inside] = self._blocks[number](times[is_inside], nu=1)
        return delay, rate

    def _tabulated(self, first: float) -> scipy.interpolate.PPoly:
        """The block that begins at this time."""
        length = self._block_length / _PIECES_PER_BLOCK
        starts = first + length * np.arange(_PIECES_PER_BLOCK)
        powers = np.arange(_DEGREE, -1, -1)[:, None]
        fitted_starts, fitted_series = [], []
        while starts.size:
            delays = self._from_pint(starts + length * _NODES[:, None])
            series = np.polyfit(_NODES, delays, _DEGREE)
            miss = np.abs(np.polyval(series, _NODES[:, None]) - delays).max(axis=0)
            is_rough = miss * self._template.frequency > _TOLERANCE
            if not np.isfinite(miss).all() or is_rough.sum() > _MOST_PIECES:
                raise ValueError(
                    f"PINT gives the pulsar at {self._template.frequency:.6f} Hz no smooth phase "
                    f"near GPS {starts[0]:.0f}; check its timing model"
                )
            if length < _SHORTEST_PIECE:  # a jump is given no slope
                series = np.where(powers == 0, delays[0], 0)
                is_rough[:] = False

            fitted_starts.append(starts[~is_rough])
            fitted_series.append(series[:, ~is_rough] / length**powers)
            length /= _N_PARTS
            starts = np.add.outer(starts[is_rough], length * np.arange(_N_PARTS)).ravel()

        starts = np.concatenate(fitted_starts)
        order = np.argsort(starts)
        edges = np.append(starts[order], first + self._block_length)
        return scipy.interpolate.PPoly(np.hstack(fitted_series)[:, order], edges)

    def _from_pint(self, at_barycentre: Array) -> Array:
        """The delay at these GPS times, which may have any shape."""
        template = self._template
        gps = at_barycentre.ravel()

        # 1. Follow each wave to the Earth's centre, whose place the parallax depends on.
        position = earth.motion(np.zeros(3), gps)[0].T
        roemer = template.direction @ position + template.proper_motion_delay(gps, position)

        # 2. Ask PINT when it left, and how many turns the star has made beside those of its spin.
        second = float(self._scale.converted(1, power_of_time=1))  # one of the file's, in ours
        toas = copy.copy(self._one_toa)
        toas.table = toas.table[np.zeros(gps.size, dtype=int)]
        toas.table["tdbld"][:] = self._scale.mjd(gps - roemer)
        toas.table["ssb_obs_pos"][:] = position.T * erfa.CMPS / 1e3 / second  # in km
        with _using_pint():
            delay = self._model.delay(toas)
            spin = self._model.components["Spindown"].phase_funcs_component
            terms = [term(toas, delay) for term in self._model.phase_funcs if term not in spin]
        cycles = HARMONIC * sum(np.asarray(turns, float) for turns in terms)
        whole_delay = np.asarray(delay.to_value("s"), float) * second + roemer

        # 3. Those cycles take a time, at the frequency in the middle of it.
        since_reference = gps - template.reference_time
        elapsed = since_reference - whole_delay
        lead = cycles / template.frequency_at(elapsed)
        lead = cycles / template.frequency_at(elapsed + lead / 2)
        keplerian, _ = template.own_delay(since_reference)
        return (whole_delay - lead - keplerian).reshape(at_barycentre.shape)


@lru_cache(maxsize=32)
def _table_of(text: str) -> _Table:
    return _Table(**json.loads(text))


def _read_by_pint(lines: list[str]) -> tuple[Any, Any, list[str]]:
    """PINT's model, one time of arrival to make others from, and the keys that PINT leaves out."""
    try:
        import pint.models
        import pint.toa
    except ImportError as error:
        raise ImportError(
            "timing='pint' needs PINT; install it with pip install 'pftoolkit[timing]'"
        ) from error

    # A model in TCB has the same equations, so it is given its times in TCB and is not converted.
    text = "\n".join([*lines, "PSR unnamed", "UNITS TDB"])
    with _using_pint() as caught:
        model = pint.models.get_model(io.StringIO(text), allow_T2=True)
        model.remove_component("SolarSystemShapiro")
        toa = pint.toa.get_TOAs_array(
            np.array([58000.0]), "ssb", freqs=math.inf, ephem="builtin", include_bipm=False
        )
    messages = "\n".join(str(each.message) for each in caught)
    return model, toa, re.findall(r"Unrecognized parfile line '(\w+)", messages)


@contextmanager
def _using_pint() -> Iterator[list[warnings.WarningMessage]]:
    """Without PINT's log, and without astropy's check for new leap seconds. Yields the warnings."""
    from astropy.utils import iers
    from loguru import logger

    logger.disable("pint")
    try:
        with (
            iers.conf.set_temp("auto_download", False),
            warnings.catch_warnings(record=True, action="always") as caught,
        ):
            yield caught
    except Exception as error:  # PINT has errors of many kinds
        raise ValueError(f"PINT refuses the timing model: {error}") from error
    finally:
        logger.enable("pint")
