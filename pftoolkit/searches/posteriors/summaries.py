"""What a posterior's grid says: its densities, medians and intervals."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from pftoolkit.data.sft.source import polarization_amplitudes
from pftoolkit.searches.posteriors.integration import N_NODES, Integral, along_each_axis, marginal
from pftoolkit.searches.posteriors.priors import Listed, cell_edges
from pftoolkit.support.numerics.arrays import Array

NAMES = ("h0", "cos_iota", "psi")
# psi and psi + pi / 2 give the same wave, half a cycle apart.
PSI_PERIOD = np.pi / 2
# The range of psi is moved if that shortens an interval to less than this fraction: the one that
# is reported, or one that leaves out so much on each side.
_WORTH_MOVING = 0.7
_OTHER_TAILS = (0.16, 1e-3)
# Each cell is cut into this many parts to find a quantile.
_N_PARTS = 16


class Gridded:
    """A posterior's probability by cell, with each axis's nodes in rising order.

    Attributes:
        is_listed: by axis, whether the nodes are the prior's only values, and so have no width.
    """

    def __init__(self, integral: Integral) -> None:
        self.mass = integral.mass
        self.nodes = [axis.nodes for axis in integral.axes]
        self.is_listed = [isinstance(axis, Listed) for axis in integral.axes]
        self._shown = [axis.with_nodes(N_NODES).nodes for axis in integral.axes]

    def centre_psi(self, confidence: float) -> None:
        """If a peak lies across the two ends of psi's period, cut that period elsewhere."""
        psi = self.nodes[-1]
        if self.is_listed[-1] or not np.isclose(np.ptp(psi), PSI_PERIOD):
            return
        turns = np.exp(4j * psi)
        cut = int(np.argmin((turns * np.conj(marginal(self.mass, 2) @ turns)).real[:-1]))
        moved = copy.copy(self)
        moved.mass = _rolled(self.mass, cut)
        moved.nodes = [*self.nodes[:2], np.append(psi[cut:-1], psi[: cut + 1] + PSI_PERIOD)]

        tails = np.array([(1 - confidence) / 2, *_OTHER_TAILS])
        after, before = (
            x.quantiles("psi", 1 - tails) - x.quantiles("psi", tails) for x in (moved, self)
        )
        if np.any(after < _WORTH_MOVING * before):
            is_beyond = moved.quantiles("psi", [0.5]).item() > PSI_PERIOD / 2
            self.mass = moved.mass
            self.nodes[-1] = moved.nodes[-1] - PSI_PERIOD * is_beyond
            self._shown[-1] = self.nodes[-1][:: (psi.size - 1) // (N_NODES - 1)]

    def quantiles(self, name: str, levels: Sequence[float] | Array) -> Array:
        """Of one of `NAMES`, of abs_cos_iota, or of the paper's two squared amplitudes."""
        if name.endswith("_squared"):
            amplitudes = polarization_amplitudes(self.nodes[0][:, None], self.nodes[1])
            values = np.square(amplitudes[name == "a_cross_squared"]).ravel()
            mass = self.mass.sum(axis=2).ravel()
            is_listed = all(self.is_listed[:2])
        else:
            axis = NAMES.index(name.removeprefix("abs_"))
            values, mass = self.nodes[axis], marginal(self.mass, axis)
            if not (is_listed := self.is_listed[axis]):
                values, mass = _parts(values, mass)
            values = np.abs(values) if name.startswith("abs_") else values

        order = np.argsort(values)
        cumulative = mass[order].cumsum()
        if is_listed:
            return values[order][np.searchsorted(cumulative, levels)]
        return np.interp(levels, cumulative - mass[order] / 2, values[order])

    def densities(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """A result's variables and their coordinates, always at the same number of nodes."""
        dims = [f"{name}_node" for name in NAMES]
        # Each cell's probability is shared between the two shown nodes beside it.
        sharing = [
            np.array([np.interp(nodes, shown, hat) for hat in np.eye(shown.size)])
            for nodes, shown in zip(self.nodes, self._shown, strict=True)
        ]
        mass = along_each_axis(sharing, self.mass)
        widths = [
            np.ones(shown.size) if is_listed else np.diff(cell_edges(shown))
            for shown, is_listed in zip(self._shown, self.is_listed, strict=True)
        ]
        variables = {"density": (dims, mass / np.einsum("i,j,k", *widths))}
        for i, name in enumerate(NAMES):
            variables[f"{name}_density"] = (dims[i : i + 1], marginal(mass, i) / widths[i])
        return variables, dict(zip(NAMES, zip(dims, self._shown, strict=True), strict=True))


def _rolled(mass: Array, cut: int) -> Array:
    """With the last axis begun at the node `cut`. Its two ends are one point, before and after."""
    periodic = mass[..., :-1].copy()
    periodic[..., 0] += mass[..., -1]
    periodic[..., cut] /= 2
    return np.concatenate([periodic[..., cut:], periodic[..., : cut + 1]], axis=-1)


def _parts(nodes: Array, mass: Array) -> tuple[Array, Array]:
    """The middles and the probabilities of small parts of the cells."""
    edges = cell_edges(nodes)
    with np.errstate(over="ignore"):  # in the slopes of cells that hold next to nothing
        cumulative = scipy.interpolate.PchipInterpolator(edges, np.append(0, mass.cumsum()))
    finer = np.interp(np.arange(_N_PARTS * nodes.size + 1) / _N_PARTS, range(edges.size), edges)
    return (finer[1:] + finer[:-1]) / 2, np.diff(cumulative(finer))
