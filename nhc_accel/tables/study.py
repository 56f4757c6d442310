"""What the user knows of a study, from a table or from values: nuisances, subjects and time."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from nhc_accel.intake.networks import few
from nhc_accel.intake.raw import RawInput
from nhc_accel.readers.names import dates_in
from nhc_accel.readers.table import cell_text
from nhc_accel.tables.joining import ROW_ORDER, rows_by_network
from nhc_accel.tables.variables import typed_column
from nhc_accel.trees.series import Series


class Knowledge:
    """Gives each of a fit's options its values, one for each network.

    Without `metadata`, columns are looked for among those that were read with the networks.
    """

    def __init__(self, raw: RawInput, metadata: Any, on: str | None) -> None:
        self._raw, self._metadata, self._on = raw, metadata, on
        self._names = raw.names or list(map(str, range(raw.m)))
        self.notes: list[str] = []

    @cached_property
    def _table(self) -> pd.DataFrame:
        table, on, networks = self._metadata, self._on, self._raw.networks
        if table is None and networks is not None:
            own = dict(networks.covariates or {})
            own |= {"recording": networks.recordings} if networks.recordings else {}
            table, on = own or None, ROW_ORDER
        if table is None:
            return pd.DataFrame()
        by_network, notes = rows_by_network(table, self._names, on)
        self.notes += notes if self._metadata is not None else []
        return by_network

    def refuse_unused_table(self) -> None:
        if "_table" not in vars(self) and (self._metadata is not None or self._on is not None):
            raise ValueError(
                "metadata plays no part unless adjust, subjects or ordered names one of its "
                "columns. To see what matches the clusters, pass it to result.explain."
            )

    def _texts(self, column: str, option: str) -> pd.Series:
        if column not in self._table:
            known = f"its columns are {few(list(self._table), 12)}"
            problem = f"but {known}" if len(self._table.columns) else "but there is no table"
            raise ValueError(
                f"{option} names the column {column!r}, {problem}. Pass the table as metadata= "
                "(--metadata), or the values themselves."
            )
        return self._table[column]

    def _listed(self, values: Any, what: str) -> pd.Series:
        listed = pd.Series(
            values.tolist() if hasattr(values, "tolist") else list(values), dtype=object
        )
        if len(listed) != self._raw.m:
            raise ValueError(
                f"{what} has {len(listed)} values for {self._raw.m} networks. Give each one."
            )
        return listed

    def _complete(self, values: pd.Series, what: str) -> pd.Series:
        if len(missing := np.flatnonzero(values.isna() | values.isin(["", np.inf, -np.inf]))):
            raise ValueError(
                f"{what} has no value for {len(missing)} network(s): "
                f"{few([self._names[r] for r in missing])}. Fill them in, or leave those out."
            )
        return values

    def nuisances(
        self, adjust: Any, are_categories: Mapping[str, bool] | None = None
    ) -> dict[str, np.ndarray]:
        """Text for a category, and floats for a quantity. New networks are told which is which."""
        found: dict[str, np.ndarray] = {}
        named = [adjust] if isinstance(adjust, str) else adjust
        if not isinstance(named, Mapping) and not all(isinstance(x, str) for x in named):
            raise ValueError('adjust lists columns, or gives their values as in {"site": sites}.')
        for name in named:
            is_category, what = (are_categories or {}).get(name), f"adjust: {name!r}"
            if isinstance(named, Mapping | pd.DataFrame):
                values = self._complete(self._listed(named[name], what), what)
                are_numbers = all(isinstance(x, Real) and not isinstance(x, bool) for x in values)
                is_marked = str(getattr(named[name], "dtype", "")) == "category"
                is_category = is_marked or not are_numbers if is_category is None else is_category
            else:
                values, notes = typed_column(name, self._texts(name, "adjust"), is_category)
                is_category, self.notes = values.dtype != float, self.notes + notes
                values = self._complete(values.astype(object), what)
            found[str(name)] = (
                np.array(list(map(cell_text, values))) if is_category else values.to_numpy(float)
            )
        return found

    def subjects(self, subjects: Any) -> list[str]:
        given = (
            self._texts(subjects, "subjects")
            if isinstance(subjects, str)
            else self._listed(subjects, "subjects")
        )
        return list(map(cell_text, self._complete(given, "subjects")))

    def series(
        self, ordered: Any, subjects: Sequence[str] | None
    ) -> tuple[Series, list[str] | None, list[str] | None]:
        """The order; and as text, any times that were given and any recordings."""
        networks, texts = self._raw.networks, None
        recordings = (networks and networks.recordings) or subjects
        moments: Any = np.arange(self._raw.m)
        if not isinstance(ordered, bool | np.bool_ | None):
            given = (
                self._texts(ordered, "ordered")
                if isinstance(ordered, str)
                else self._listed(ordered, "ordered")
            )
            texts = list(map(cell_text, self._complete(given, "ordered")))
            moments = _moments(texts)
        elif not (networks and networks.recordings) and (dated := dates_in(self._names)):
            moments, rest = dated
            # Names such as north_2020-01 and south_2020-01 are of two recordings.
            recordings = recordings or (rest if 1 < len(set(rest)) <= len(rest) / 2 else None)
        numbers = (
            pd.factorize(np.array(recordings))[0] if recordings else np.zeros(self._raw.m, int)
        )
        ranks, span = (
            np.unique(moments, return_inverse=True)[1],
            1 + (networks.overlap if networks else 0),
        )
        if (twice := pd.Series(numbers * len(ranks) + ranks).duplicated()).any():
            raise ValueError(
                f"{self._raw.label(int(twice.argmax()))} has the same time as an earlier one. If "
                "there are several series, say which is which with subjects= (--subjects)."
            )
        return Series(ranks, numbers, span), texts, list(recordings) if recordings else None


def _moments(texts: list[str]) -> Any:
    for parse in (pd.to_numeric, lambda x: pd.to_datetime(x, format="ISO8601", utc=True)):
        try:
            return np.asarray(parse(pd.Series(texts)))
        except ValueError:
            continue
    if dated := dates_in(texts):
        return dated[0]
    raise ValueError(
        f"ordered: {few(texts, 3)} are neither numbers nor dates with only one order. Write dates "
        "as 2020-01-31."
    )
