"""What xarray does with Datasets that are not ours, but that use our names and common labels.

This module does not import pftoolkit, so that it can be run with and without it.
"""

import hashlib
import tempfile
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

NAMES = [
    *("run_seed", "run_psd", "run_t_sft", "run_efficiency", "run_veto", "run_reference_time"),
    *("method", "trial", "noise_trial", "statistic", "amplitude", "h0", "loss", "x"),
]


def random_pair(rng):
    """Two Datasets with the same names. Each may be a dimension, a coordinate or a variable."""
    names = rng.permutation(NAMES)[: rng.integers(3, 8)].tolist()
    dims = names[: rng.integers(1, 3)]
    sizes = {dim: rng.integers(1, 3) for dim in dims}
    along = {x: [x] if x in dims else [d for d in dims if rng.random() < 0.5] for x in names}
    coords = [name for name in names[:-1] if rng.random() < 0.6]
    attrs = {"kind": rng.choice(["trials", "sfts"]).item(), "psd": 1.0, "format_version": 6}

    def variable(name):
        shape = [sizes[dim] for dim in along[name]]
        values = rng.integers(2) + np.arange(np.prod(shape)).reshape(shape)
        if name == "method":
            values = np.char.add("m", values.astype(int).astype(str))
        elif name not in dims and rng.random() < 0.1:
            values = values * 1j
        return xr.Variable(along[name], values, {"long_name": name, "units": "1"})

    def dataset():
        present = [x for x in names if x in (*dims, names[-1]) or rng.random() < 0.9]
        whole = xr.Dataset({name: variable(name) for name in present}, attrs=attrs)
        return whole.set_coords([name for name in coords if name in whole.variables])

    return dataset(), dataset(), dims[0], names[-1]


def through_a_file(dataset, **options):
    with tempfile.TemporaryDirectory() as folder:
        dataset.to_netcdf(Path(folder, "x.nc"), **options)
        return xr.load_dataset(Path(folder, "x.nc"))


OPERATIONS = {
    "merge": lambda a, b, dim, name: xr.merge([a, b]),
    "merge equals": lambda a, b, dim, name: xr.merge([a, b], compat="equals", join="outer"),
    "merge override": lambda a, b, dim, name: xr.merge([a, b], compat="override", join="outer"),
    "constructor": lambda a, b, dim, name: xr.Dataset({"a": a[name], "b": b[name]}),
    "assign": lambda a, b, dim, name: a.assign(other=b[name]),
    "add": lambda a, b, dim, name: a[name] + b[name],
    "concat": lambda a, b, dim, name: xr.concat([a, b], "new"),
    "concat along": lambda a, b, dim, name: xr.concat([a, b], dim),
    "concat arrays": lambda a, b, dim, name: xr.concat((x[name] for x in (a, b)), "new"),
    "concat override": lambda a, b, dim, name: xr.concat(
        [a, b], "new", coords="minimal", compat="override", join="outer"
    ),
    "combine": lambda a, b, dim, name: xr.combine_by_coords([a, b]),
    "groupby": lambda a, b, dim, name: a.groupby(dim).map(lambda part: part),
    "sel": lambda a, b, dim, name: a.sel(method="m1"),
    "sel of an array": lambda a, b, dim, name: a[name].sel(method="m1"),
    "sel nearest": lambda a, b, dim, name: a.sel({dim: 0.2}, method="nearest"),
    "table": lambda a, b, dim, name: a.to_dataframe(),
    "table of an array": lambda a, b, dim, name: a[name].to_dataframe(),
    "table, misspelt": lambda a, b, dim, name: a.to_dataframe(order=1),
    "file": lambda a, b, dim, name: through_a_file(a),
    "lossy file": lambda a, b, dim, name: through_a_file(a, encoding={name: {"dtype": "i2"}}),
}


def described(value):
    if isinstance(value, xr.Dataset | xr.DataArray):
        return repr(value.to_dict())
    return value.to_csv()


def outcomes(seeds):
    """For each seed and operation: its value or its error, and each warning with its line."""
    found = {}
    for seed in seeds:
        case = random_pair(np.random.default_rng(seed))
        defaults = {"use_new_combine_kwarg_defaults": bool(seed % 2)}
        known = {name: x for name, x in defaults.items() if name in xr.core.options.OPTIONS}
        for name, operation in OPERATIONS.items():
            with xr.set_options(**known), warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                try:
                    value = hashlib.md5(described(operation(*case)).encode()).hexdigest()
                except Exception as error:
                    value = repr(error)
            said = [f"{x.filename}:{x.lineno}: {x.message!r}" for x in caught]
            found[f"{seed} {name}"] = [value, said]
    return found
