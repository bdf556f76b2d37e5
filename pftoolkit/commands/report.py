"""Printing a result as a table, and writing it to a folder."""

from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

import xarray as xr

from pftoolkit.support.storage import atomic, carried, files, reports
from pftoolkit.support.storage.reports import replacing_together

# Whatever a run can report.
_RESULTS = ("candidates", "estimate", "follow_up", "upper_limits")
# The candidates that are printed when all of them are written to a file too.
_SHOWN_CANDIDATES = 10
# These are printed to the second, since four digits would say nothing.
_GPS_TIMES = ("on_start", "on_end", "phase_break", "t_ascending", "run_reference_time")


def result_folder(out: Path | None) -> AbstractContextManager[Path | None]:
    """Where `report` writes, so that `out` never holds a mixture of two runs' files."""
    if out is None:
        return nullcontext()
    return replacing_together(out, [file for name in _RESULTS for file in _file_names(name)])


def report(name: str, result: xr.Dataset, dim: str, folder: Path | None) -> None:
    """Print the variables along `dim`. With a `folder`, also write netCDF and CSV files there."""
    columns = _columns(result, dim)
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    is_shortened = dim == "candidate" and folder is not None
    shown = rows[:_SHOWN_CANDIDATES] if is_shortened else rows
    rounded = [{key: _rounded(key, value) for key, value in row.items()} for row in shown]
    print(f"{name}:\n{reports.as_markdown(rounded)}" if rows else f"{name}: none\n")
    if folder is not None:
        netcdf_name, csv_name = _file_names(name)
        files.save(result, folder / netcdf_name)
        atomic.write_text(folder / csv_name, reports.as_csv(rows, list(columns)))


def _file_names(name: str) -> tuple[str, str]:
    """What `report` writes for the result `name`."""
    return f"{name}.nc", f"{name}.csv"


def _columns(result: xr.Dataset, dim: str) -> dict[str, list[object]]:
    """The variables along `dim`. Each detector's SNR gets a column of its own."""
    settings = [name for name in result.coords if name in carried.NAMES]
    names = [*(name for name in result.coords if name not in settings), *result, *settings]
    columns = {
        str(name): result[name].values.tolist() for name in names if result[name].dims == (dim,)
    }
    if "detector_snr" in result:
        for detector in result["detector"].values:
            snr = result["detector_snr"].sel(detector=detector)
            columns[f"snr_{detector}"] = snr.values.tolist()
    return columns


def _rounded(name: str, value: object) -> object:
    if not isinstance(value, float):
        return value
    if name in _GPS_TIMES:
        return f"{value:.0f}"
    is_frequency = name.startswith("frequency") and not name.endswith("_error")
    return f"{value:.6f}" if is_frequency else f"{value:.4g}"
