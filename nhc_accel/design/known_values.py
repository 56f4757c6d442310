"""The one way in which `adjust`, `subjects`, `ordered` and `by` get a value for each network.

A text names a column of the table. Whatever has keys or an index is joined to the networks by name,
as the table is. Anything else is taken in the order of the networks.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from nhc_accel.constants import ENOUGH_FOR_A_SPREAD
from nhc_accel.design.clock import moments_of, steps_of
from nhc_accel.design.series import Series
from nhc_accel.method.clusters import numbered
from nhc_accel.readers.input import InputNetworks
from nhc_accel.readers.names import are_numbered_in_order, dates_in
from nhc_accel.readers.networks import few, warn
from nhc_accel.readers.objects import as_frame
from nhc_accel.readers.table import cell_text
from nhc_accel.rows.adjusting import Nuisances
from nhc_accel.tables.joining import ROW_ORDER, rows_by_network
from nhc_accel.tables.variables import are_codes, is_called_a_category, spelling_of, typed_column

# A name may end in one of these, as in "site:category".
_KIND = re.compile(r"(.+):(category|quantity)")
_UNNAMED = {"adjust": "nuisance", "by": "group"}
_NO_VALUE = ("", "n/a", "na", "nan")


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

    # The four options.

    def nuisances(self, adjust: Any, fitted: Nuisances | None = None) -> Nuisances | None:
        """None if `adjust` is empty. For new networks, the `fitted` say which are categories."""
        given = self._by_column(adjust, "adjust")
        if fitted is None:
            columns = dict(self._typed(name, values, "adjust") for name, values in given.items())
            if len(columns) < len(given):
                raise ValueError(f"adjust names a column twice: {few(list(given))}. Keep one.")
            return Nuisances(columns) if columns else None

        if len(given) == len(fitted.values) == 1 and _UNNAMED["adjust"] in given:
            given = dict(zip(fitted.values, given.values(), strict=True))
        given = {_name_and_kind(name)[0]: values for name, values in given.items()}
        if set(given) != set(fitted.values):
            raise ValueError(f"The fit adjusted for {few(list(fitted.values))}. Give just those.")
        columns = {}
        for name in fitted.values:
            levels = fitted.categories.get(name)
            kind = "quantity" if levels is None else "category"
            _, values = self._typed(f"{name}:{kind}", given[name], "adjust")
            columns[name] = values if levels is None else self._as_fitted(name, values, levels)
        return Nuisances(columns)

    def tested(self, by: Any) -> tuple[str, np.ndarray]:
        """The name of the column, and its values: text for a category, or floats."""
        given = self._by_column(by, "by")
        if len(given) != 1:
            raise ValueError(f"by takes one column, but got {len(given)}. Test each in turn.")
        ((name, values),) = given.items()
        return self._typed(name, values, "by")

    def order_of_levels(self, by: Any) -> list[str]:
        """That of an ordered pandas category; else empty."""
        (values,) = self._by_column(by, "by").values() if not isinstance(by, Iterator) else [None]
        if isinstance(values, str) and isinstance(self._metadata, pd.DataFrame):
            values = self._metadata.get(_name_and_kind(values)[0])
        dtype = getattr(values, "dtype", None)
        if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
            return list(map(cell_text, dtype.categories))
        return []

    def subjects(self, subjects: Any) -> list[str]:
        return list(map(cell_text, self._values(subjects, "subjects")))

    def times(self, ordered: Any) -> list[str] | None:
        """The times that `ordered` gives; None if it is only a switch."""
        if isinstance(ordered, bool | np.bool_ | None):
            return None
        return list(map(cell_text, self._values(ordered, "ordered")))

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
                recordings = None if _follow_one_another(moments, rest_of_names) else rest_of_names
        elif not networks.recordings and networks.given_order is not None:
            moments = self._order_before_sorting(subjects)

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

    def _order_before_sorting(self, subjects: Sequence[str] | None) -> np.ndarray:
        """The reader sorted the names, which gives an order in time only if they are numbered."""
        names = pd.Series(self._names)
        if all(
            are_numbered_in_order(x.tolist())
            for _, x in names.groupby(subjects or [""] * len(names))
        ):
            return np.arange(len(names))
        place_in_file = {name: k for k, name in enumerate(self._networks.given_order or ())}
        if not set(self._names) <= set(place_in_file):
            raise ValueError(
                f"The names {few(self._names, 3)} are neither dates nor numbered, so their order "
                "in time is unknown. Give the times: ordered= takes them, or names their column "
                "(--ordered COLUMN, with --metadata)."
            )
        self.notes.append(
            "The names are no dates, so time is the order in which the file has them."
        )
        return np.array([place_in_file[name] for name in self._names])

    def refuse_unused_table(self) -> None:
        if self._table is None and (self._metadata is not None or self._id_column is not None):
            raise ValueError(
                "metadata plays no part unless adjust, subjects, ordered or compare's by names one "
                "of its columns. To see what matches a fit's clusters, pass it to result.explain."
            )

    # From what was given to a value for each network.

    def _by_column(self, given: Any, option: str) -> dict[str, Any]:
        """What stands for each column, by its name. Values with no name are given one."""
        if isinstance(given, str):
            return {given: given}
        if (frame := as_frame(given)) is not None and _dimensions(given, otherwise=2) == 2:
            return {str(name): frame[name] for name in frame}
        if isinstance(given, Mapping) and all(map(_is_collection, given.values())):
            return {str(name): values for name, values in given.items()}
        if not _is_collection(given):
            raise _wrong_type(option, given)
        if isinstance(given, list | tuple) and any(map(_is_collection, given)):
            raise ValueError(f"{option} takes several columns as a dictionary or a data frame.")
        if not isinstance(given, Mapping | pd.Series):
            given = given if hasattr(given, "__len__") else list(given)
            if all(isinstance(x, str) for x in given) and self._are_column_names(given):
                return {name: name for name in given}
        return {str(getattr(given, "name", None) or _UNNAMED[option]): given}

    def _are_column_names(self, texts: Any) -> bool:
        """As many texts as there are networks are their values, unless the table has them all."""
        if len(set(texts)) < len(texts) and len(texts) > 2:
            return False
        if len(texts) != self._networks.m:
            return True
        if self._metadata is None:
            return False
        columns = rows_by_network(self._metadata, self._names, self._id_column)[0].columns
        return all(_name_and_kind(text)[0] in columns for text in texts)

    def _values(self, given: Any, option: str, what: str | None = None) -> pd.Series:
        """One for each network, and none missing. `what` names them in a message."""
        what = what or option
        if isinstance(given, str):
            values = self._column(given, option)
        elif isinstance(given, Mapping):
            values = self._joined(list(given), list(given.values()), what)
        elif not _is_collection(given) or _dimensions(given, otherwise=1) != 1:
            raise _wrong_type(what, given)
        elif isinstance(given, pd.Series) and self._goes_by_its_index(given, what):
            values = self._joined(given.index.tolist(), given.tolist(), what)
        else:
            values = pd.Series(
                given.tolist() if hasattr(given, "tolist") else list(given), None, object
            )
            if len(values) != self._networks.m:
                raise ValueError(
                    f"{what} has {len(values)} values for {self._networks.m} networks. Give each."
                )
        return self._complete(values, what)

    def _goes_by_its_index(self, given: pd.Series, what: str) -> bool:
        """Numbers are ids only in an index that has a name, or if they are the networks' names.

        Otherwise they are row numbers, as in a filtered table, and must be in order.
        """
        index = given.index
        if isinstance(index, pd.RangeIndex) and index.name is None and index.step == 1:
            return False
        are_named = self._networks.names is not None
        if not pd.api.types.is_integer_dtype(index):
            if not are_named:
                self.notes.append(f"The networks have no names, so {what} was taken in its order.")
            return are_named
        are_their_names = set(self._names) <= set(map(str, index))
        if (are_named or index.name is not None) and are_their_names:
            return True
        if are_named and index.name is not None:
            return True
        if not index.is_monotonic_increasing:
            raise ValueError(
                f"{what}: these values are not in the order of their index, which does not name "
                "the networks, so either order could be theirs. Index them by the networks' "
                "names, or pass their .sort_index() or .to_numpy()."
            )
        return False

    def _joined(self, keys: list[Any], values: list[Any], what: str) -> pd.Series:
        ids = pd.DataFrame({"id": keys, "position": [f"at {k}" for k in range(len(keys))]})
        try:
            table, notes = rows_by_network(ids, self._names, "id")
        except ValueError as error:
            raise ValueError(
                f"{what} is joined to the networks by name, but its keys ({few(keys, 3)}) do not "
                f"fit theirs ({few(self._names, 3)}) in just one way. Use the networks' names, or "
                "pass a plain list in their order."
            ) from error
        self.notes += [note.replace("the table on 'id'", what) for note in notes]
        positions = [text.removeprefix("at ") for text in table["position"]]
        return pd.Series([values[int(k)] if k else None for k in positions], dtype=object)

    def _column(self, name: str, option: str) -> pd.Series:
        if self._table is None:
            self._table = self._joined_table()
        if name not in self._table:
            name = _name_and_kind(name)[0]
        if name not in self._table:
            problem = "but there is no table"
            if len(self._table.columns):
                problem = f"but its columns are {few(list(self._table), 12)}"
            raise ValueError(
                f"{option} names the column {name!r}, {problem}. Name a column of metadata= "
                "(--metadata), which may end in :category or :quantity, or pass the values."
            )
        return self._table[name]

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

    def _complete(self, values: pd.Series, what: str) -> pd.Series:
        if any(map(_is_collection, values)):
            raise _wrong_type(what, values.iloc[0])
        are_words_for_none = [
            isinstance(x, str) and x.strip().casefold() in _NO_VALUE for x in values
        ]
        # Among two-letter codes, NA is Namibia or North America.
        are_two_letter_codes = all(isinstance(x, str) and len(x) == 2 for x in values)
        is_missing = values.isna() | values.isin([np.inf, -np.inf])
        missing = np.flatnonzero(
            is_missing | (np.array(are_words_for_none) & (not are_two_letter_codes))
        )
        if len(missing):
            raise ValueError(
                f"{what} has no value for {len(missing)} network(s): "
                f"{few([self._names[r] for r in missing])}. Fill them in, or leave those out."
            )
        return values

    # Categories and quantities.

    def _typed(self, name: str, given: Any, option: str) -> tuple[str, np.ndarray]:
        """The name without its kind, and the values: text for a category, or floats."""
        name, is_category = _name_and_kind(name)
        what = f"{option}: {name!r}"
        values = self._values(given, option, what)
        if isinstance(given, str):
            values, notes = typed_column(name, values, is_category)
            self.notes += notes
            is_category = values.dtype != float if is_category is None else is_category
            values = self._complete(values.astype(object), what)
        elif is_category is None:
            is_category = self._is_category(name, given, values)
        if is_category:
            return name, self._in_one_spelling(what, list(map(cell_text, values)))
        try:
            return name, values.to_numpy(float)
        except (TypeError, ValueError):
            raise ValueError(f"{what} is to be a quantity, but not all of it is numbers.") from None

    def _is_category(self, name: str, given: Any, values: pd.Series) -> bool:
        """Whole numbers follow the rule of tables. As floats they do so only under such a name."""
        are_numbers = all(isinstance(x, Real) and not isinstance(x, bool) for x in values)
        if not are_numbers or str(getattr(given, "dtype", "")).lower().startswith("categor"):
            return True
        may_be_codes = all(isinstance(x, Integral) for x in values) or is_called_a_category(name)
        if not (may_be_codes and are_codes(name, values.astype(float))):
            return False
        if values.nunique() > 2:
            self.notes.append(
                f"Column {name!r}: its {values.nunique()} whole numbers taken as categories. To "
                f"take them as they are, call it '{name}:quantity'."
            )
        return True

    def _in_one_spelling(self, what: str, texts: list[str]) -> np.ndarray:
        usual: dict[str, str] = {}
        for text, _ in Counter(texts).most_common():
            if usual.setdefault(spelling_of(text), text) != text:
                self._tell(f"{what}: {text!r} was taken as {usual[spelling_of(text)]!r}.")
        return np.array([usual[spelling_of(text)] for text in texts])

    def _as_fitted(self, name: str, values: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """New networks' levels, spelt as the fit's are."""
        fitted = {spelling_of(level): level for level in levels.tolist()}
        spelt = {text: text for text in levels.tolist()}
        new = []
        for text in np.setdiff1d(values, levels).tolist():
            spelt[text] = fitted.get(spelling_of(text), text)
            if spelt[text] == text:
                new.append(text)
            else:
                self._tell(f"adjust: {name!r}: {text!r} was taken as the fit's {spelt[text]!r}.")
        counts = Counter(values.tolist())
        # Smaller new levels are refused later, with their own message.
        if new and min(counts[text] for text in new) >= ENOUGH_FOR_A_SPREAD:
            self._tell(
                f"adjust: the fit never saw the {name!r} {few(new)}, but only "
                f"{few(levels.tolist())}. Each new level's own mean was taken for its effect."
            )
        return np.array([spelt[text] for text in values.tolist()])

    def _tell(self, note: str) -> None:
        self.notes.append(note)
        warn(note)


def _follow_one_another(moments: Any, sources: Sequence[str]) -> bool:
    """Whether each source, such as a month's file of events, ends before the next begins."""
    in_time_order = np.array(sources, object)[np.argsort(moments, kind="stable")]
    changes = np.count_nonzero(in_time_order[1:] != in_time_order[:-1])
    return bool(changes == len(set(sources)) - 1 and len(set(moments)) == len(moments))


def _name_and_kind(name: str) -> tuple[str, bool | None]:
    """The name, and whether it is said to be of a category; None if nothing is said."""
    match = _KIND.fullmatch(name)
    return (match[1], match[2] == "category") if match else (name, None)


def _dimensions(given: Any, otherwise: int) -> int:
    return len(given.shape) if hasattr(given, "shape") else otherwise


def _is_collection(given: Any) -> bool:
    is_scalar = isinstance(given, str | bytes) or getattr(given, "shape", None) == ()
    return isinstance(given, Iterable) and not is_scalar and not isinstance(given, set | frozenset)


def _wrong_type(what: str, given: Any) -> ValueError:
    return ValueError(
        f"{what} takes the name of a column, a list with one value for each network, or values by "
        f"the networks' names; got {type(given).__name__}."
    )
