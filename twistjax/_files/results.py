"""Save and load results."""

import json
import os
import re
import threading
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import xarray as xr

from twistjax._files import layout
from twistjax._files.atomic import atomic_file
from twistjax._files.checksum import append_checksum, is_damaged
from twistjax._files.forgiving import ForgivingFile
from twistjax._files.matlab import write_mat
from twistjax._files.tables import write_csv
from twistjax._schema.results import FORMAT_VERSION
from twistjax._version import __version__

_MARK = "twistjax_command"  # the attribute that names the command which wrote a file
_HDF5_LOCK = threading.Lock()
_COMPLEX = "real_imaginary"
_EXPORTS = {".csv": write_csv, ".mat": write_mat}
_NETCDF_SUFFIXES = (".nc", ".nc4", ".netcdf", ".cdf", ".h5", ".hdf5")  # NetCDF-4 is HDF5


def save(result: Any, path: str | os.PathLike) -> None:
    """Write a result, or a list of them, as NetCDF; or for other programs, if `path` ends in `.csv` or `.mat`.

    The NetCDF file holds the format version, the system's parameters, the tolerances and a checksum, and no code.
    The suffix of any other format is refused. If writing fails, an earlier file at `path` stays whole.
    """
    save_from(None, result, path)


def save_from(command: str | None, result: Any, path: str | os.PathLike) -> None:
    """`save`, with the mark of the command that made the result."""
    suffix = Path(path).suffix.lower()
    # The end of a name such as "omega_1.5" is no format's suffix.
    if re.fullmatch(r"\.[a-z][a-z0-9]*", suffix) and suffix not in (*_EXPORTS, *_NETCDF_SUFFIXES):
        raise ValueError(f"{path}: twistjax does not write {suffix} files. Use .nc for NetCDF, .csv or .mat.")
    if suffix in _EXPORTS:
        with atomic_file(path) as draft:
            _EXPORTS[suffix](result, draft)
        return
    if isinstance(result, xr.Dataset):
        safe = {
            str(name): str(name).replace("/", "%2F") for name in result.data_vars if "/" in str(name)
        }  # HDF5's separator
        dataset, structure = result.rename(safe), {"dataset": True, "names": {new: old for old, new in safe.items()}}
    elif isinstance(result, (list, tuple, *layout.KINDS.values())):
        dataset, structure = layout.flatten(result)
    else:
        raise TypeError(f"save takes a twistjax result and then a path, not a {type(result).__name__}.")
    for name, variable in list(dataset.data_vars.items()):
        if variable.dtype.kind == "c":  # few readers of NetCDF know complex numbers
            pairs = np.ascontiguousarray(variable.values, dtype=complex).view(float).reshape(*variable.shape, 2)
            dataset[name] = ((*variable.dims, _COMPLEX), pairs, variable.attrs)
    dataset.attrs = {
        **dataset.attrs,
        "format_version": FORMAT_VERSION,
        "twistjax_version": __version__,
        "twistjax_layout": json.dumps(structure),
        **({_MARK: command} if command else {}),
    }
    with atomic_file(path) as draft:
        _write_netcdf(dataset, draft)
        append_checksum(draft)


def _write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    with ForgivingFile(path) as file:
        # Not `to_netcdf`, which loads Dask's cluster client if that is installed, and asks an open one for a lock.
        with h5netcdf.File(file, "w") as data:
            dataset.drop_encoding().dump_to_store(xr.backends.H5NetCDFStore(data, mode="w", lock=_HDF5_LOCK))
        if file.failure is not None:
            raise file.failure


def _read_netcdf(path: str | os.PathLike) -> xr.Dataset:
    # Given an open file in place of a path, HDF5 takes no lock, which a cluster's file system may refuse.
    with open(path, "rb") as file:
        if is_damaged(file):
            raise ValueError(f"{path} is damaged: its contents do not match its checksum. Restore it from a copy.")
        file.seek(0)
        if file.read(4) != b"\x89HDF":
            raise ValueError(
                f"{path} is not a NetCDF result saved by twistjax. (CSV and MATLAB files cannot be loaded.)"
            )
        file.seek(0)
        try:
            return xr.load_dataset(
                file, engine="h5netcdf", phony_dims="sort", decode_times=False, decode_timedelta=False
            )
        except (OSError, KeyError, RuntimeError, ValueError) as error:
            raise ValueError(f"{path} is damaged or incomplete: {error}") from None


def load(path: str | os.PathLike) -> Any:
    """Read what `save` wrote as NetCDF. A damaged file is refused.

    A system of your own comes back as its class if that is defined when you load. If not, a stand-in holds its
    parameters, and all the numbers of the result are still there.
    """
    dataset = _read_netcdf(path)
    version = dataset.attrs.pop("format_version", None)
    if version is None or "twistjax_layout" not in dataset.attrs:
        raise ValueError(f"{path} was not saved by twistjax: it has no format version.")
    if version != FORMAT_VERSION:
        raise ValueError(f"{path} has format version {version}; this release reads {FORMAT_VERSION}. Upgrade twistjax.")
    for attribute in ("twistjax_version", _MARK):
        dataset.attrs.pop(attribute, None)
    for name, variable in list(dataset.data_vars.items()):
        if variable.dims[-1:] == (_COMPLEX,):
            values = np.ascontiguousarray(variable.values).view(complex)[..., 0]
            dataset[name] = (variable.dims[:-1], values, variable.attrs)
    try:
        structure = json.loads(dataset.attrs.pop("twistjax_layout"))
        if "dataset" in structure:
            return dataset.drop_encoding().rename(structure.get("names", {}))
        return layout.unflatten(dataset, structure)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: its layout does not match its contents ({error!r}).") from None
