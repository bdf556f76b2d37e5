"""How far an orbit's elements can move while the phase stays linear in them.

An orbit swings the phase by A = f asini cycles. A change of its elements that turns or stretches it
by the fraction u changes the phase by A u, and leaves about A u^2 / 2 out of a linear model. A run
that sees only a short arc cannot tell the elements apart, and without a limit a fit would drift
along them to where that model is wrong.
"""

from collections.abc import Sequence

import numpy as np

from pftoolkit.data.geometry.parameters import ORBIT_PARAMETERS, parameter_named
from pftoolkit.data.geometry.template import Template
from pftoolkit.support.numerics.arrays import Array, golden_sequence

# The cycles that the linear model may leave out within a stretch.
TOLERATED_CYCLES = 0.02
# The largest u in any case. It is the limit where an orbit swings the phase by under half a cycle.
_LARGEST_TURN = 0.3
# Points that have gone this fraction of the way to the limit were stopped by it.
_TURN_AT_THE_LIMIT = 0.9
# The times at which the orbit is sampled. They cover a whole orbit, even if the run does not.
_N_TIMES = 32


def is_too_bent(reach: float, width: float, resolved_radians: float) -> bool:
    """Whether a peak is too wide for the linear model to measure.

    Its `reach` from the anchor and its `width` from its own top are fractions of the limit.
    It is too wide if the limit has stopped it, or if what the model leaves out is more than the
    data resolve, as with a loud source.
    """
    left_out_radians = 2 * np.pi * TOLERATED_CYCLES * width**2
    return reach > _TURN_AT_THE_LIMIT or left_out_radians > resolved_radians


def turns_per_unit(anchor: Template, names: Sequence[str], elapsed: Array, length: float) -> Array:
    """Along (row, name): offsets o of these parameters are within the limit if |turns o| < 1.

    The run has the source's times `elapsed`, and its stretches last `length` seconds.
    """
    elements = [name for name in names if name in ORBIT_PARAMETERS]
    if not elements:
        return np.zeros((0, len(names)))
    period = float(anchor.value("period"))
    frequency = np.abs(anchor.frequency_at(elapsed)).max()
    part_seen = min(np.pi * length / period, 1)  # of the orbit's swing, by one stretch

    # The phase is in proportion to the orbit's size, apart from the Doppler shift of that change.
    if elements == ["asini"]:
        cycles_per_squared_second = frequency * 2 * np.pi / period * part_seen
        per_second = np.sqrt(cycles_per_squared_second / TOLERATED_CYCLES)
        return per_second * np.eye(1, len(names), names.index("asini"))

    # 1. Find the phase that each element changes.
    times = elapsed.mean() + max(np.ptp(elapsed), period) * (golden_sequence(_N_TIMES) - 0.5)
    cycles = np.zeros((_N_TIMES, len(names)))
    for name in elements:
        cycles[:, names.index(name)] = anchor.phase_derivative(name, times)

    # 2. Compare it with the whole swing.
    def largest_turn(swing: float) -> float:
        return min(np.sqrt(2 * TOLERATED_CYCLES / (swing * part_seen)), _LARGEST_TURN)

    whole_swing = float(frequency * anchor.value("asini")) + 1e-12
    rows = [cycles * np.sqrt(2 / _N_TIMES) / whole_swing / largest_turn(whole_swing)]

    # 3. An angle is its own u, for the part of the swing that depends on it.
    for column, name in enumerate(names):
        if parameter_named(name).unit == "rad":
            own_swing = np.abs(cycles[:, column]).max() + 1e-12
            rows.append(np.eye(1, len(names), column) / largest_turn(own_swing))
    return np.concatenate(rows)
