"""From the paper's amplitude h0 sqrt(T / S) to strain, with the noise that a result carries."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from pftoolkit.support import checks
from pftoolkit.support.storage import carried


class Noise(NamedTuple):
    """S and T_SFT, along the dimensions on which joined runs differ in them."""

    psd: xr.Variable
    t_sft: xr.Variable

    @classmethod
    def of(cls, result: xr.Dataset, is_joined: bool) -> "Noise":
        """`is_joined` says that `result` has dimensions that one run does not."""
        if noise := _from_settings(result) or _from_h0_and_depth(result):
            return noise
        if not {"psd", "t_sft"} <= result.attrs.keys():
            raise ValueError(
                "the Dataset has lost its coordinates run_psd and run_t_sft, or mixes runs that "
                "differ in them, so h0 is unknown; keep them, and join runs with xarray.concat"
            )
        if is_joined:
            checks.warn(
                "these joined runs have no run_psd and run_t_sft, so h0 takes the first run's "
                "noise and T_SFT for all; keep those coordinates, or join results that were "
                "loaded one by one"
            )
        return cls(xr.Variable((), result.attrs["psd"]), xr.Variable((), result.attrs["t_sft"]))

    def in_strain(self, amplitude: xr.Variable) -> dict[str, xr.Variable]:
        """`h0` and `depth` for values of h0 sqrt(T / S)."""
        amplitude = xr.Variable(amplitude.dims, amplitude.values)
        with np.errstate(divide="ignore"):
            h0 = (self.psd / self.t_sft) ** 0.5 * amplitude
            return {"h0": h0, "depth": (self.psd**0.5 / h0).transpose(*h0.dims)}


def _from_settings(result: xr.Dataset) -> Noise | None:
    if not {"run_psd", "run_t_sft"} <= result.coords.keys():
        return None
    psd = carried.condensed(result.variables["run_psd"].compute())
    t_sft = carried.condensed(result.variables["run_t_sft"].compute())
    is_lost = (psd <= 0).any() or (t_sft <= 0).any()
    return None if is_lost else Noise(psd, t_sft)


def _from_h0_and_depth(result: xr.Dataset) -> Noise | None:
    """A mean over declination drops the settings, but leaves these two, which hold as much."""
    if not {"h0", "depth", "amplitude"} <= result.coords.keys():
        return None
    amplitude = result["amplitude"].variable.to_base_variable()
    if not (amplitude > 0).any():
        return None
    depth = result["depth"].variable.where(amplitude > 0)
    psd = carried.condensed((result["h0"].variable * depth) ** 2)
    t_sft = carried.condensed((amplitude * depth) ** 2)
    # `interp` draws straight lines through the depth, which goes as one over the amplitude.
    is_interpolated = set(amplitude.dims) & set(t_sft.dims)
    return None if is_interpolated else Noise(psd, t_sft)
