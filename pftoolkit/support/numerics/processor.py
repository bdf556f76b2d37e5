"""How many numbers a kernel can keep in this processor's vector registers.

With AVX-512 the registers hold 512 float32 values, and with AVX2 or on Arm they hold 128. A loop
that carries more than fit has to move them to memory and back in every turn. The sizes chosen here
change how much a loop does at once, and never the order of a sum.
"""

from numba.core.registry import cpu_target


def _has_wide_registers() -> bool:
    """Numba's target decides, so that machine code in its cache always has the sizes it expects."""
    _, _, features = cpu_target.target_context.codegen().magic_tuple()
    return "+avx512f" in features.split(",")


HAS_WIDE_REGISTERS = _has_wide_registers()


def to_fit_registers(*, wide: int, narrow: int) -> int:
    """The size that was measured to be best with AVX-512, or else the one for AVX2."""
    return wide if HAS_WIDE_REGISTERS else narrow


# The float32 values in one register. A formula with many live values takes only so many lanes.
REGISTER_LANES = to_fit_registers(wide=16, narrow=8)
