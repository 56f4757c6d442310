"""Gives `adjust`, `subjects` and `ordered` a value for each network, from a table or as given."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from nhc_accel.design.clock import moments_of, steps_of
from nhc_accel.design.series import Series
from nhc_accel.method.clusters import numbered
from nhc_accel.readers.input import InputNetworks
from nhc_accel.readers.names import dates_in
from nhc_accel.readers.networks import few
from nhc_accel.readers.table import cell_text
from nhc_accel.rows.adjusting import Nuisances
from nhc_accel.tables.joining import ROW_ORDER, rows_by_network
from nhc_accel.tables.variables import typed_column


class KnownValues:
    """Without `metadata`, columns are looked for among those that were read with the networks.

    Attributes:
        notes: on how the table was joined and its columns were read.
    """

    def __init__(self, networks: InputNetworks, metadata: Any, id_column: str | None) -> None:
        self.notes: list[str] = []
        self._networks = networks
        self._names = networks.names or list(map(str, range(networks.m)))
        self._metadata = metadata
        self._id_column = id_column
        self._table: pd.DataFrame | None = None

    def nuisances(self, adjust: Any, fitted: Nuisances | None = None) -> Nuisances | None:
        """None if `adjust` is empty. For new networks, the `fitted` say which are categories."""
        if isinstance(adjust, str):
            adjust = [adjust]
        if not isinstance(adjust, Mapping) and not all(isinstance(name, str) for name in adjust):
            raise ValueError('adjust lists columns, or gives their values as in {"site": sites}.')
        columns = {}
        for name in adjust:
            is_category = None if fitted is None else name in fitted.categories
            if isinstance(adjust, Mapping | pd.DataFrame):
                values, is_category = self._given_nuisance(name, adjust[name], is_category)
            else:
                values, is_category = self._nuisance_of_table(name, is_category)
            if is_category:
                columns[str(name)] = np.array(list(map(cell_text, values)))
            else:
                columns[str(name)] = values.to_numpy(float)
        return Nuisances(columns) if columns else None

    def _given_nuisance(
        self, name: str, given: Any, is_category: bool | None
    ) -> tuple[pd.Series, bool]:
        what = f"adjust: {name!r}"
        values = self._complete(self._listed(given, what), what)
        if is_category is None:
            are_numbers = all(isinstance(x, Real) and not isinstance(x, bool) for x in values)
            is_category = not are_numbers or str(getattr(given, "dtype", "")) == "category"
        return values, is_category

    def _nuisance_of_table(self, name: str, is_category: bool | None) -> tuple[pd.Series, bool]:
        values, notes = typed_column(name, self._column(name, "adjust"), is_category)
        self.notes += notes
        return self._complete(values.astype(object), f"adjust: {name!r}"), values.dtype != float

    def subjects(self, subjects: Any) -> list[str]:
        return self._texts(subjects, "subjects")

    def times(self, ordered: Any) -> list[str] | None:
        """The times that `ordered` gives; None if it is only a switch."""
        is_switch = isinstance(ordered, bool | np.bool_ | None)
        return None if is_switch else self._texts(ordered, "ordered")

    def series(self, ordered: Any, subjects: Sequence[str] | None) -> Series:
        """Times are those given, or else the dates in the names, or else the positions."""
        networks = self._networks
        recordings = networks.recordings or subjects
        time_labels = self.times(ordered)
        moments: Any = np.arange(networks.m)
        if time_labels is not None:
            moments = moments_of(time_labels)
        elif not networks.recordings and (dated := dates_in(self._names)):
            moments, rest_of_names = dated
            # Names such as north_2020-01 and south_2020-01 are of two recordings.
            if not recordings and 1 < len(set(rest_of_names)) <= networks.m / 2:
                recordings = rest_of_names

        times = numbered(moments)
        numbers = pd.factorize(np.array(recordings))[0] if recordings else np.zeros(networks.m, int)
        is_repeated = pd.Series(numbers * networks.m + times).duplicated()
        if is_repeated.any():
            raise ValueError(
                f"{networks.label(int(is_repeated.argmax()))} has the same time as an earlier one. "
                "If there are several series, say which is which with subjects= (--subjects)."
            )
        names = list(recordings) if recordings else None
        steps = steps_of(moments, numbers)
        return Series(steps, numbers, 1 + networks.overlap, time_labels, names)

    def refuse_unused_table(self) -> None:
        if self._table is None and (self._metadata is not None or self._id_column is not None):
            raise ValueError(
                "metadata plays no part unless adjust, subjects or ordered names one of its "
                "columns. To see what matches the clusters, pass it to result.explain."
            )

    def _joined_table(self) -> pd.DataFrame:
        """A row for each network."""
        if self._metadata is not None:
            table, notes = rows_by_network(self._metadata, self._names, self._id_column)
            self.notes += notes
            return table
        columns = dict(self._networks.covariates or {})
        if self._networks.recordings:
            columns["recording"] = self._networks.recordings
        return rows_by_network(columns, self._names, ROW_ORDER)[0] if columns else pd.DataFrame()

    def _column(self, name: str, option: str) -> pd.Series:
        if self._table is None:
            self._table = self._joined_table()
        if name not in self._table:
            problem = "but there is no table"
            if len(self._table.columns):
                problem = f"but its columns are {few(list(self._table), 12)}"
            raise ValueError(
                f"{option} names the column {name!r}, {problem}. Pass the table as metadata= "
                "(--metadata), or the values themselves."
            )
        return self._table[name]

    def _texts(self, given: Any, option: str) -> list[str]:
        """A text for each network, from the name of a column or from the values themselves."""
        is_name = isinstance(given, str)
        values = self._column(given, option) if is_name else self._listed(given, option)
        return list(map(cell_text, self._complete(values, option)))

    def _listed(self, given: Any, what: str) -> pd.Series:
        values = pd.Series(
            given.tolist() if hasattr(given, "tolist") else list(given), dtype=object
        )
        if len(values) != self._networks.m:
            raise ValueError(
                f"{what} has {len(values)} values for {self._networks.m} networks. Give each one."
            )
        return values

    def _complete(self, values: pd.Series, what: str) -> pd.Series:
        missing = np.flatnonzero(values.isna() | values.isin(["", np.inf, -np.inf]))
        if len(missing):
            raise ValueError(
                f"{what} has no value for {len(missing)} network(s): "
                f"{few([self._names[r] for r in missing])}. Fill them in, or leave those out."
            )
        return values
