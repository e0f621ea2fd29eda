"""NumPy tables whose records are declared as structs, so that kernels and Python both read fields by name.

A field is a float, an int, a bool, a complex number, or an array such as `Annotated[Floats, "f8", 24]`.
"""

import functools
import typing
from typing import Any

import numpy as np
from msgspec import NODEFAULT, Struct
from msgspec.structs import astuple, fields
from numpy.typing import NDArray

Table = NDArray[Any]


@functools.cache
def dtype_of(record: type[Struct]) -> np.dtype[Any]:
    described: list[Any] = []
    for name, kind in typing.get_type_hints(record, include_extras=True).items():
        described.append((name, *getattr(kind, "__metadata__", [kind])))
    return np.dtype(described, align=True)


@functools.cache
def _blank(record: type[Struct]) -> Table:
    one = np.zeros(1, dtype_of(record))
    for field in fields(record):
        if field.default is not NODEFAULT:
            one[field.name] = field.default
    return one


def blank(record: type[Struct], count: int) -> Table:
    """A table in which every field has its default, or zero if it has none."""
    return _blank(record).repeat(count)


def table_of(*records: Struct) -> Table:
    return np.array([astuple(each) for each in records], dtype_of(type(records[0])))


def copied(table: Table) -> Table:
    """As `table.copy()`, which is many times slower because it goes field by field."""
    return np.ascontiguousarray(table).view(np.uint8).copy().view(table.dtype)


def taken(table: Table, indices: Any) -> Table:
    """As `table[indices]`, and likewise faster."""
    return table.view(np.uint8).reshape(len(table), table.itemsize)[indices].reshape(-1).view(table.dtype)


def overwrite(target: Table, source: Table) -> None:
    """As `target[:] = source`, for contiguous tables of one length, which may overlap."""
    target.view(np.uint8)[:] = source.view(np.uint8)
