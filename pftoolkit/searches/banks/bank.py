"""Template banks: every frequency, at every combination of the other parameters.

A bank is a table. Its columns are the frequencies, and each row is one combination of the rest.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy

from pftoolkit.data.geometry.parameters import parameters_among
from pftoolkit.data.geometry.sky import angles
from pftoolkit.data.geometry.template import Template
from pftoolkit.data.geometry.tracks import unit_vectors
from pftoolkit.data.sft.dataset import SFTs, warn_of_drift
from pftoolkit.searches.banks.layout import Layout, check_sky_grid, lay_out
from pftoolkit.searches.banks.metric import Sampling
from pftoolkit.searches.banks.sky_grid import SkyLattice
from pftoolkit.searches.banks.space import Axis, ParameterSpace, every_combination
from pftoolkit.support import checks
from pftoolkit.support.numerics.arrays import Array, Values
from pftoolkit.support.numerics.lazy import lazy

# The memory that a search needs for each frequency, mostly in its table of the loudest templates.
_BYTES_PER_FREQUENCY = 2000
# Rows are numbered by 64-bit integers.
_MOST_ROWS = 2**62

Indices = int | Array


@dataclass(frozen=True)
class Bank:
    """The templates that cover a `ParameterSpace`.

    Attributes:
        axes: the dimensions along which rows are numbered, the slowest first. The sky and then the
            spin-down come last. Stores record rows by number, so this order must not change.
        first_frequency: that of column 0, in Hz. It may lie a little below the band.
    """

    space: ParameterSpace
    sampling: Sampling
    layout: Layout
    reference_time: float
    axes: Mapping[str, Axis]
    first_frequency: float
    n_frequencies: int

    @classmethod
    def of(cls, sfts: SFTs, space: ParameterSpace, sampling: Sampling) -> "Bank":
        """The bank for data that measure frequency as `sampling` says."""
        bank = cls._without_sky_grid(sfts, space, sampling)
        metric = bank.layout.sky_metric
        if metric and space.patch:
            check_sky_grid(metric, space.patch, bank.layout.mismatch)
        checks.fits_in_memory(
            f"{bank.n_frequencies} frequencies",
            _BYTES_PER_FREQUENCY * bank.n_frequencies,
            "narrow frequency or lower oversample",
        )
        if bank.lattice:
            bank = bank.with_positions(*angles(bank.lattice.cells()))
        bank.check_rows_can_be_numbered()
        return bank

    @classmethod
    def outline(cls, sfts: SFTs, space: ParameterSpace, sampling: Sampling) -> "Bank":
        """The same bank with the positions of a sky grid counted, but left as NaN.

        It has the right sizes and takes no memory, however large it is.
        """
        bank = cls._without_sky_grid(sfts, space, sampling)
        if bank.lattice is None:
            return bank
        unknown = np.broadcast_to(np.nan, bank.lattice.count())
        return bank.with_positions(unknown, unknown)

    @classmethod
    def _without_sky_grid(cls, sfts: SFTs, space: ParameterSpace, sampling: Sampling) -> "Bank":
        reference_time = _reference_time(space, sfts)
        layout = lay_out(space, sampling, reference_time)

        low, high = space.band
        step = 1 / (sampling.resolution * space.oversample)
        n_in_margin = math.ceil(layout.frequency_margin / step)
        n_in_band = math.floor((high - low) / step + 1e-6) + 1
        n_frequencies = n_in_band + 2 * n_in_margin

        axes = _axes(space, layout)
        first_frequency = low - n_in_margin * step
        bank = cls(space, sampling, layout, reference_time, axes, first_frequency, n_frequencies)
        warn_of_drift(bank.extremes().moved(frequency=high), sfts)
        return bank

    @lazy
    def lattice(self) -> SkyLattice | None:
        """That of its sky grid, or None if the positions were listed."""
        metric = self.layout.sky_metric
        return SkyLattice(metric, self.space.patch) if metric and self.space.patch else None

    @property
    def has_new_layout(self) -> bool:
        """Whether an earlier release may have laid it out otherwise."""
        is_far = self.space.can_trade and self.sampling.is_far_from(self.reference_time)
        return is_far or self.sampling.is_one_stretch

    # Columns

    @property
    def t_sft(self) -> float:
        return self.sampling.t_sft

    @property
    def columns_per_bin(self) -> int:
        """The frequencies in one of the SFTs' own bins."""
        return self.space.oversample * self.sampling.n_slots

    @property
    def frequency_step(self) -> float:
        return 1 / (self.columns_per_bin * self.t_sft)

    def frequency(self, columns: Values) -> Values:
        return self.first_frequency + columns / (self.columns_per_bin * self.t_sft)

    def column_at(self, frequency: Values) -> Array:
        """The inverse of `frequency`. It is not rounded."""
        return np.asarray((frequency - self.first_frequency) / self.frequency_step)

    def columns_for(self, low: float, high: float) -> range:
        """The columns among which sources from `low` to `high` Hz find their templates."""
        margin = self.layout.frequency_margin / self.frequency_step
        first = round(float(self.column_at(low)) - margin)
        last = round(float(self.column_at(high)) + margin)
        first = min(max(first, 0), self.n_frequencies - 1)
        last = min(max(last, first), self.n_frequencies - 1)
        return range(first, last + 1)

    # Rows

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.axes.values())

    @property
    def n_rows(self) -> int:
        return math.prod(self.shape)

    def check_rows_can_be_numbered(self) -> None:
        if self.n_rows > _MOST_ROWS:
            sizes = [
                f"{len(axis):.2g} of {name}" for name, axis in self.axes.items() if len(axis) > 1
            ]
            raise ValueError(
                f"this search has {self.n_rows:.1e} templates at each frequency, which no computer "
                f"could try: every combination of {', '.join(sizes)}; narrow those ranges, or "
                "shorten the coherence"
            )

    @property
    def n_templates(self) -> int:
        return self.n_rows * self.n_frequencies

    @property
    def n_positions(self) -> int:
        return len(self.axes["sky"])

    @property
    def parameter_names(self) -> list[str]:
        """The parameters that its templates hold, in the order in which results list them."""
        held = {"frequency"}.union(*(axis.values for axis in self.axes.values()))
        return parameters_among(held)

    def values(self, name: str) -> Array:
        """A parameter's values along its axis."""
        return next(axis.values[name] for axis in self.axes.values() if name in axis.values)

    def directions(self) -> Array:
        """The sky positions as unit vectors."""
        return unit_vectors(self.values("ra"), self.values("dec"))

    @lazy
    def sky_tree(self) -> "scipy.spatial.KDTree":
        """It finds the nearest position of a sky grid, in the coordinates of the grid's metric."""
        assert self.layout.sky_metric
        return scipy.spatial.KDTree(self.layout.sky_metric.coordinates(self.directions()))

    @property
    def sky_margin(self) -> float:
        """How far a source may lie from its template's position, in radians."""
        metric = self.layout.sky_metric
        return 0.0 if metric is None else float(metric.cell_radii.max())

    def typical_position(self) -> tuple[Array, Array]:
        """The (ra, dec) of one position in its sky, as arrays of length one."""
        if patch := self.space.patch:
            return np.array([patch.ra]), np.array([patch.dec])
        return self.values("ra")[:1], self.values("dec")[:1]

    def indices(self, rows: Indices) -> dict[str, Indices]:
        """Where `rows` lie along each axis, by the axis's name."""
        return dict(zip(self.axes, np.unravel_index(rows, self.shape), strict=True))

    def moved_rows(self, rows: Indices, **indices: Indices) -> Array:
        """The rows that differ from `rows` only in lying at these places along these axes."""
        moved = self.indices(rows) | indices
        return np.asarray(np.ravel_multi_index(tuple(moved.values()), self.shape))

    def only_positions(self, chosen: Array) -> "Bank":
        """The same bank with the `chosen` sky positions alone."""
        sky = {name: values[chosen] for name, values in self.axes["sky"].values.items()}
        return replace(self, axes={**self.axes, "sky": Axis("sky", sky)})

    def with_positions(self, ra: Array, dec: Array) -> "Bank":
        """The same bank at other sky positions."""
        return replace(self, axes={**self.axes, "sky": Axis("sky", {"ra": ra, "dec": dec})})

    # Templates

    def templates(self, rows: Indices, columns: Values) -> Template:
        """The templates at these rows and columns, which broadcast together."""
        parameters: dict[str, Values] = {"frequency": self.frequency(columns)}
        for axis, index in zip(self.axes.values(), self.indices(rows).values(), strict=True):
            parameters |= {name: values[index] for name, values in axis.values.items()}
        return Template(parameters, self.reference_time, self.space.timing)

    def rows_near(self, wanted: Template, rows: Indices, steps: Mapping[str, Indices]) -> Array:
        """`rows` with each grid at the value that serves `wanted`, or some `steps` from that."""
        values = {name: wanted.value(name) for name in self.layout.grids}
        indices = {}
        for name, grid in self.layout.grids.items():
            indices[name] = np.clip(
                grid.nearest(values[name]) + steps.get(name, 0), 0, grid.size - 1
            )
            if compensator := grid.compensator:
                error = values[name] - grid.value(indices[name])
                values[compensator.name] = values[compensator.name] + compensator.change * error
        return self.moved_rows(rows, **indices)

    def extremes(self) -> Template:
        """Every combination of the listed values but the position, and the ends of each grid."""
        ends = np.array([self.frequency(0), self.frequency(self.n_frequencies - 1)])
        axes = {name: axis for name, axis in self.axes.items() if name != "sky"}
        axes["frequency"] = Axis("frequency", {"frequency": ends})
        for name in self.layout.grids:
            axes[name] = Axis(name, {name: self.values(name)[[0, -1]]})
        return every_combination(list(axes.values()), self.reference_time)

    def describe_band(self) -> str:
        low, high = self.space.band
        return f"{low:.6f} to {high:.6f} Hz"

    def settings(self) -> dict[str, str | float]:
        """What results record of the bank."""
        return {
            **self.space.settings(),
            **({"mismatch": self.layout.mismatch} if self.space.has_grid else {}),
            "frequency_range": str((self.frequency(0), self.frequency(self.n_frequencies - 1))),
            "oversample": self.space.oversample,
            "reference_time": self.reference_time,
            "n_templates": self.n_templates,
        }


def _reference_time(space: ParameterSpace, sfts: SFTs) -> float:
    """The user's reference time, or the start of the first SFT."""
    if space.reference_time is None:
        return float(sfts.start.min())
    if not sfts.start.min() <= space.reference_time <= sfts.start.max():
        checks.epoch("reference_time", space.reference_time)  # it warns of a count of days
    return space.reference_time


def _axes(space: ParameterSpace, layout: Layout) -> dict[str, Axis]:
    """The listed values, and the grids in place of the ranges, in the order of the rows.

    A sky grid is left empty.
    """
    axes = {}
    for name, given in reversed(list(space.dimensions.items())):
        if isinstance(given, Axis):
            axes[name] = given
        else:
            grid = layout.grids[name]
            axes[name] = Axis(name, {name: grid.value(np.arange(grid.size))})

    no_positions = Axis("sky", {"ra": np.empty(0), "dec": np.empty(0)})
    sky = space.sky if isinstance(space.sky, Axis) else no_positions

    # Rows that differ in these two alone can share partial sums, so they are kept together.
    spindown = axes.pop("spindown")
    return {**axes, "sky": sky, "spindown": spindown}
