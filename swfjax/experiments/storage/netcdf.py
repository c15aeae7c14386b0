"""Writing a Dataset as NetCDF3, a piece at a time.

xarray writes this format through SciPy, which holds a copy of every variable and another of the
one being written. This is the variant with 64-bit offsets, as there.
"""

import struct
from collections.abc import Mapping
from typing import Any, BinaryIO

import numpy as np
import xarray as xr

_TYPE_CODES = {"|i1": 1, "|S1": 2, ">i4": 4, ">f4": 5, ">f8": 6}
_DIMENSIONS, _VARIABLES, _ATTRIBUTES = 10, 11, 12
_PIECE = 2**16  # numbers


def write_netcdf(dataset: xr.Dataset, file: BinaryIO) -> None:
    """Write numbers, flags and text so that `xarray.open_dataset` gives `dataset` back."""
    variables = {str(name): _encoded(each) for name, each in dataset.variables.items()}
    file.write(_header(variables, dataset.attrs, start=len(_header(variables, dataset.attrs, 0))))
    for variable in variables.values():
        pieces = np.nditer(
            variable.values,
            flags=["external_loop", "buffered"],
            op_dtypes=_stored_type(variable.dtype),
            casting="same_kind",
            order="C",
            buffersize=_PIECE,
        )
        written = sum(file.write(np.asarray(piece).tobytes()) for piece in pieces)
        file.write(bytes(-written % 4))


def _encoded(variable: xr.Variable) -> xr.Variable:
    """The format has neither flags nor strings. These are xarray's conventions for them."""
    if variable.dtype == bool:
        return xr.Variable(variable.dims, variable.values, variable.attrs | {"dtype": "bool"})
    if variable.dtype.kind in "if":
        return variable
    letters = np.array([text.encode() for text in variable.values])[:, None].view("S1")
    dims = (*variable.dims, f"string{letters.shape[1]}")
    return xr.Variable(dims, letters, variable.attrs | {"_Encoding": "utf-8"})


def _stored_type(dtype: np.dtype) -> np.dtype:
    by_kind = {"b": "i1", "S": "S1", "i": ">i4", "f": ">f8" if dtype.itemsize > 4 else ">f4"}
    return np.dtype(by_kind[dtype.kind])


def _header(variables: Mapping[str, xr.Variable], attributes: Mapping, start: int) -> bytes:
    """All that precedes the values, which begin at byte `start`."""
    sizes = {str(dim): size for each in variables.values() for dim, size in each.sizes.items()}
    entries = []
    for name, variable in variables.items():
        stored = _stored_type(variable.dtype)
        length = -(-variable.size * stored.itemsize // 4) * 4
        entries.append(
            _text(name)
            + _whole(variable.ndim, *(list(sizes).index(str(dim)) for dim in variable.dims))
            + _attributes(variable.attrs)
            + struct.pack(">IIQ", _TYPE_CODES[stored.str], length, start)
        )
        start += length
    dimensions = _list(_DIMENSIONS, [_text(dim) + _whole(size) for dim, size in sizes.items()])
    return b"CDF\2" + _whole(0) + dimensions + _attributes(attributes) + _list(_VARIABLES, entries)


def _attributes(attributes: Mapping[str, str | int]) -> bytes:
    def value_of(value: Any) -> bytes:
        if isinstance(value, str):
            return _whole(_TYPE_CODES["|S1"]) + _text(value)
        return _whole(_TYPE_CODES[">i4"], 1, value)

    return _list(_ATTRIBUTES, [_text(name) + value_of(each) for name, each in attributes.items()])


def _list(tag: int, entries: list[bytes]) -> bytes:
    return _whole(tag if entries else 0, len(entries)) + b"".join(entries)


def _text(text: str) -> bytes:
    encoded = text.encode()
    return _whole(len(encoded)) + encoded + bytes(-len(encoded) % 4)


def _whole(*numbers: int) -> bytes:
    return struct.pack(f">{len(numbers)}i", *numbers)
