"""Tables as they are stored: little-endian, with every column and state named, so that one can be added
freely."""

from collections.abc import Sequence

import numpy as np
from msgspec import Struct

from gkcm.core.estimation.kalman import Floats
from gkcm.core.estimation.states import BEACON_SIGMAS, KINDS, VEHICLE_SIZE, state_names
from gkcm.core.numerics.records import Table, blank


class Columns(Struct):
    """Rows of float64."""

    columns: list[str]
    values: bytes

    @classmethod
    def of(cls, table: Floats, columns: Sequence[str]) -> "Columns":
        return cls(list(columns), table.astype("<f8").tobytes())

    def read(self, columns: Sequence[str], missing: Floats | float = 0.0) -> Floats:
        """These columns. One that was not stored has the value `missing`."""
        table, order = np.frombuffer(self.values, "<f8").reshape(-1, len(self.columns)), self._order(columns)
        return np.where(order < 0, missing, table[:, order])

    def read_covariances(self, columns: Sequence[str], prior_vars: Floats) -> Floats:
        """Each square of rows as a matrix. A state that was not stored has its prior."""
        size, order = len(self.columns), self._order(columns)
        squares = np.frombuffer(self.values, "<f8").reshape(-1, size, size)[:, order][:, :, order]
        return np.ascontiguousarray(
            np.where((order < 0) | (order < 0)[:, None], np.diag(prior_vars), squares)
        )

    def _order(self, columns: Sequence[str]) -> Table:
        at = {name: index for index, name in enumerate(self.columns)}
        return np.array([at.get(name, -1) for name in columns], np.int64)


class Records(Struct):
    """A table of records, stored field by field."""

    count: int
    fields: dict[str, bytes]

    @classmethod
    def of(cls, table: Table) -> "Records":
        columns = {name: table[name] for name in table.dtype.names or ()}
        return cls(
            table.size,
            {name: each.astype(each.dtype.newbyteorder("<")).tobytes() for name, each in columns.items()},
        )

    def read(self, record: type[Struct], without: str = "") -> Table:
        """A field that was not stored has its default."""
        table = blank(record, self.count)
        for name in self.fields.keys() & set(table.dtype.names or ()) - {without}:
            table[name] = np.frombuffer(self.fields[name], table[name].dtype.newbyteorder("<")).reshape(
                table[name].shape
            )
        return table


LEVEL_NAMES = [*state_names([]), "adrift", "swing"]


def names_for(slots: int) -> list[str]:
    return state_names([str(slot) for slot in range(slots)])


def read_states(means: Columns, covs: Columns, slots: int) -> tuple[Floats, Floats]:
    names, sigmas = names_for(slots), np.r_[KINDS[0, :VEHICLE_SIZE], np.tile(BEACON_SIGMAS, slots)]
    return means.read(names), covs.read_covariances(names, sigmas**2)
