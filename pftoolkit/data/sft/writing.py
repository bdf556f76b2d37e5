"""Writing version 3 SFT files."""

from __future__ import annotations

import math
import re
from pathlib import Path

import numpy as np
import xarray as xr

from pftoolkit.data.observation.detectors import KNOWN_DETECTORS
from pftoolkit.data.sft import fileformat
from pftoolkit.data.sft.dataset import SFTs
from pftoolkit.support import checks
from pftoolkit.support.storage.atomic import PathLike, replacing

_LALSUITE_DETECTORS = {*KNOWN_DETECTORS, "A1", "B1", "C1", "N1", "O1", "T1", "U1", "V0", "X1"}


def write_sfts(
    sfts: xr.Dataset, folder: PathLike, *, label: str = "pftoolkit", overwrite: bool = False
) -> list[Path]:
    """Write one merged file per detector, such as H-336_H1_1800SFT_label-793154935-604800.sft.

    Args:
        sfts: the SFTs, from `read_sfts`, `simulate_sfts` or `sfts_from_strain`.
        folder: the folder to write in. It is made if it is not there.
        label: letters and digits to put in the files' names, by default "pftoolkit".
        overwrite: if True, replace a file of the same name that has other content. The
            standard name does not tell bands apart, so the default is False.

    Returns:
        A list of the files' paths.

    Example:
        >>> run = pf.Observation.contiguous("H1", 48)
        >>> sfts = pf.simulate_sfts(run, (99.9, 100.1), seed=1)
        >>> pf.write_sfts(sfts, "sfts", label="demo")[0].name
        'H-48_H1_1800SFT_demo-793154935-86400.sft'
    """
    data = SFTs.from_dataset(sfts).in_order()
    data.check_finite()
    if not isinstance(label, str) or not re.fullmatch("[A-Za-z0-9]{1,190}", label):
        raise ValueError(f"label may hold only 1 to 190 letters and digits, got {label!r}")
    if data.start.min() < 0 or max(data.start.max(), data.bins.stop) >= 2**31:
        raise ValueError(
            "the SFT format holds GPS times and bin numbers from 0 to 2**31 only; "
            "keep these SFTs with pftoolkit.save instead"
        )
    target = Path(folder).expanduser()
    if target.is_file():
        raise ValueError(f"folder {target} is a file; give a folder")
    files = {}
    for name in np.unique(data.detector).tolist():
        if not re.fullmatch("[A-Z][0-9]", name):
            raise ValueError(
                f"SFT files name a detector by a letter and a digit, not {name!r}; "
                "rename the Detector, as in 'X1'"
            )
        own = data.rows(data.detector == name)
        _warn_of_lalsuite(own, name, label)
        if np.any(np.diff(own.start) == 0):
            raise ValueError(f"sfts holds duplicate {name} start times; drop one of each")
        first = math.floor(own.start[0])
        # As in LALSuite's names, a fractional start adds a second.
        span = math.ceil(own.start[-1] + own.t_sft) - first + int(own.start[0] > first)
        kind = f"{own.start.size}_{name}_{round(own.t_sft)}SFT_{label}"
        path = target / f"{name[0]}-{kind}-{first}-{span}.sft"
        files[path] = b"".join(_block(own, row) for row in range(own.start.size))
        if path.exists() and not overwrite and path.read_bytes() != files[path]:
            raise ValueError(
                f"{path} exists with other content; change label= or pass overwrite=True"
            )
    for path, content in files.items():
        with replacing(path) as scratch:
            scratch.write_bytes(content)
    return list(files)


def _warn_of_lalsuite(sfts: SFTs, name: str, label: str) -> None:
    """Warn if LALSuite would refuse the file of detector `name`, or would misread it."""
    own_site = next((site for site in sfts.definitions if site.name == name), None)
    if name not in _LALSUITE_DETECTORS:
        checks.warn(
            f"LALSuite will refuse these files, since it knows no detector {name}; "
            "pftoolkit reads them if you pass that detector to read_sfts"
        )
    elif own_site not in (None, KNOWN_DETECTORS.get(name)):
        checks.warn(
            f"SFT files hold a detector's name alone, so LALSuite will take {name} for its own "
            "detector of that name; give yours to read_sfts as detectors="
        )
    for is_bad, cause in [
        (sfts.start[0] < 1, "the first GPS time is 0"),
        (round(sfts.t_sft) < 1, "t_sft rounds to 0"),
        (label.startswith("NBF"), "labels that begin with NBF are reserved"),
    ]:
        if is_bad:
            checks.warn(f"LALSuite will refuse to parse the name of the {name} file: {cause}")


def _block(sfts: SFTs, row: int) -> bytes:
    """One SFT as the format stores it: the header with its checksum, a comment and the bins."""
    name = str(sfts.detector[row]).encode()
    start = float(sfts.start[row])
    comment = name + b"\npftoolkit".ljust(14, b"\0")
    header = fileformat.Header(
        version=3.0,
        gps_seconds=math.floor(start),
        gps_nanoseconds=min(round(start % 1 * 1e9), 10**9 - 1),
        t_sft=sfts.t_sft,
        first_bin=sfts.first_bin,
        n_bins=len(sfts.bins),
        checksum=0,
        detector=name,
        window_code=sfts.window.code,
        comment_bytes=len(comment),
    )
    body = comment + sfts.strain[row].astype("<c8").tobytes()
    words = np.frombuffer(bytearray(header.pack() + body), np.uint64)
    checksum = int(fileformat.extend_crc(fileformat.CRC_START, words))
    return header._replace(checksum=checksum).pack() + body
