"""Where release dcb2972 kept its subclasses of xarray's, which its pickles still name."""

from xarray import DataArray, Dataset

__all__ = ["DataArray", "Dataset"]
