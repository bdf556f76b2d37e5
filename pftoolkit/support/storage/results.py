"""Several Datasets that make one answer."""

from collections.abc import Iterator, Mapping

import xarray as xr

from pftoolkit.support.storage import labels

# The name of a file's outermost group.
ROOT = "/"


class Results(Mapping[str, xr.Dataset]):
    """Datasets by name. Typing it shows their `summary`, which is Markdown."""

    def __init__(self, datasets: Mapping[str, xr.Dataset], summary: str) -> None:
        self._datasets = dict(datasets)
        self._summary = summary

    def __getitem__(self, name: str) -> xr.Dataset:
        if name not in self._datasets:
            raise KeyError(f"this result has no {name!r}; it holds {', '.join(self)}")
        return self._datasets[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._datasets)

    def __len__(self) -> int:
        return len(self._datasets)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Results) or self.keys() != other.keys():
            return False
        return all(dataset.identical(other[name]) for name, dataset in self.items())

    def __repr__(self) -> str:
        return self._summary

    def _repr_markdown_(self) -> str:
        return self._summary

    def as_groups(self) -> dict[str, xr.Dataset]:
        """As files hold it: first a root, which names the others."""
        described = {"groups": " ".join(self), "summary": self._summary}
        return {ROOT: labels.labelled("results", {}, {}, described), **self}

    @staticmethod
    def names_in(root: xr.Dataset) -> list[str]:
        return root.attrs["groups"].split() if root.attrs.get("kind") == "results" else []

    @classmethod
    def of_groups(cls, groups: Mapping[str, xr.Dataset]) -> "Results":
        root = groups[ROOT]
        return cls({name: groups[name] for name in cls.names_in(root)}, root.attrs["summary"])
