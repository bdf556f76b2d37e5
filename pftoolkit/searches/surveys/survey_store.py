"""The folder in which a survey keeps its work.

    survey.json                   the settings that every call must repeat
    result.npz                    the answer so far, which `load` opens
    verified.json                 the files whose checksums were right
    LOW_HIGH_CHECKSUM/            a part, and the SFTs that it is of
        sweep-*.npz               its loudest templates, and the tasks that are done
        found-*.npz               its candidates, limits and atlas
    edge-*.npz, followed-*.npz    the results of the other jobs

Each file is written whole or not at all, so a survey can be killed at any moment.
"""

import json
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from pftoolkit.data.sft.dataset import SFTs
from pftoolkit.methods.base import Method
from pftoolkit.methods.custom import WeightedSum
from pftoolkit.methods.registry import describe_methods
from pftoolkit.searches.banks.space import ParameterSpace
from pftoolkit.searches.parts import Part, describe
from pftoolkit.searches.search import Search
from pftoolkit.support.storage import atomic
from pftoolkit.support.storage.atomic import PathLike
from pftoolkit.support.storage.labels import FORMAT_VERSION
from pftoolkit.support.storage.locks import sole_use
from pftoolkit.support.storage.records import RESULT_FILE, Record, read_record, write_record

_SETTINGS = "survey.json"
_VERIFIED = "verified.json"
# Numbers among the settings may differ by this fraction, as rounding on another machine makes them.
_ROUNDING = {"method_fingerprint": 1e-5}


def settings_of(search: Search, sfts: SFTs) -> dict[str, Any]:
    """All that a sweep depends on but its band and its data, which each part has for itself."""
    space = search.bank.space
    (method,) = search.methods
    return {
        **space.settings(),
        "reference_time": space.reference_time,
        "oversample": space.oversample,
        "mismatch": search.bank.layout.mismatch,
        "method_settings": describe_methods([method]),
        "method_fingerprint": _fingerprint(method, search, sfts),
        "psi_grid": str(search.psi.tolist()),
        "summation": search.summation,
        "veto": str(search.veto),
        "median_bins": search.asked_median_bins,
        "window": str(sfts.window),
        "detector_definitions": repr(list(sfts.definitions)),
    }


def _fingerprint(method: Method, search: Search, sfts: SFTs) -> float | None:
    """It tells a user's changed function from the old one of the same name, on made-up noise."""
    if not isinstance(method, WeightedSum):
        return None
    normals = np.random.default_rng(0).standard_normal((sfts.start.size, 2 * 128))
    noise = SFTs.of_observation(sfts.observation(), normals.view(complex), first_bin=1000)
    space = ParameterSpace.checked(np.array([1060, 1070]) / sfts.t_sft, [(1.0, 0.5)])
    probe = Search(noise, space, [method], psi=search.psi if method.takes_psi else None)
    (size,) = probe.sweep.fingerprint().values()
    return size


def is_survey_store(folder: Path) -> bool:
    return (folder / _SETTINGS).is_file()


class SurveyStore:
    """Without a `folder` it keeps nothing."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self.verified: set[str] = set(self._read_json(_VERIFIED) or ())

    @classmethod
    @contextmanager
    def opened(cls, path: PathLike | None, settings: Mapping[str, Any]) -> Iterator["SurveyStore"]:
        """It is made if the path is free, and refused if it has other `settings`."""
        if path is None:
            yield cls(None)
            return
        folder = Path(path).expanduser().absolute()
        with sole_use(folder):
            store = cls(folder)
            store._make_or_check({**settings, "format_version": FORMAT_VERSION})
            for leftover in folder.rglob(".*.partial"):
                leftover.unlink(missing_ok=True)
            yield store

    def _make_or_check(self, settings: dict[str, Any]) -> None:
        assert self.folder
        stored = self._read_json(_SETTINGS)
        if stored is None:
            if self.folder.is_file() or any(self.folder.glob("[!.]*")):
                raise ValueError(
                    f"{self.folder} exists and is not the store of a survey; choose another path"
                )
            return atomic.write_text(self.folder / _SETTINGS, json.dumps(settings, indent=1))

        if stored["format_version"] > FORMAT_VERSION:
            raise ValueError(f"store {self.folder} is of a later release; upgrade pftoolkit")
        differences = [
            f"{name} is {stored.get(name)!r} in the store and {settings.get(name)!r} now"
            for name in sorted((stored.keys() | settings.keys()) - {"format_version"})
            if not _agree(name, stored.get(name), settings.get(name))
        ]
        if differences:
            raise self.refusal(f"with other settings: {'; '.join(differences)}", "its settings")

    def refusal(self, how: str, what: str) -> ValueError:
        return ValueError(
            f"store {self.folder} was made {how}. It is untouched: repeat {what}, or choose "
            "another path"
        )

    def _read_json(self, name: str) -> Any:
        if self.folder is None or not (self.folder / name).is_file():
            return None
        return json.loads((self.folder / name).read_text())

    def begun_parts(self, band: Part) -> dict[Part, str]:
        """The parts that hold work, each with the checksum of its SFTs. All must lie in `band`."""
        begun = {}
        for folder in {path.parent for path in self._glob("*_*_*/*.npz")}:
            low, high, checksum = folder.name.split("_")
            begun[float(low), float(high)] = checksum
        span = (
            min((x for x, _ in begun), default=band[0]),
            max((x for _, x in begun), default=band[1]),
        )
        if span[0] < band[0] or span[1] > band[1]:
            raise self.refusal(f"for {describe(span)}, and can only be widened", "that band too")
        return begun

    def _glob(self, pattern: str) -> list[Path]:
        return sorted(self.folder.glob(pattern)) if self.folder else []

    def names(self, prefix: str) -> list[str]:
        return [path.stem for path in self._glob(f"{prefix}*.npz")]

    def get(self, name: str) -> Record | None:
        paths = self._glob(f"{name}.npz")
        return read_record(paths[0]) if paths else None

    def put(self, name: str, record: Record) -> None:
        if self.folder:
            write_record(self.folder / f"{name}.npz", record)

    def put_result(self, record: Record) -> None:
        """A finished store may be read-only, so the same result is not written again."""
        name = Path(RESULT_FILE).stem
        with suppress(ValueError):  # a damaged one is replaced
            old = self.get(name) or {}
            if old.keys() == record.keys() and all(old[x].identical(record[x]) for x in record):
                return
        self.put(name, record)

    def add_verified(self, identities: list[str]) -> None:
        self.verified.update(identities)
        if self.folder:
            atomic.write_text(self.folder / _VERIFIED, json.dumps(sorted(self.verified)))


def _agree(name: str, stored: Any, asked: Any) -> bool:
    if name in _ROUNDING and None not in (stored, asked):
        return math.isclose(stored, asked, rel_tol=_ROUNDING[name])
    return stored == asked
