"""Fields of a result that are worked out when they are first read."""

from collections.abc import Callable
from typing import Any

from nhc_accel.backends import Array
from nhc_accel.pipeline.record import FitRecord
from nhc_accel.pipeline.refitting import all_distances
from nhc_accel.result.means import whole_rows


class OnDemand:
    """A dataclass field whose value is `read(result, what the field holds)`."""

    def __init__(self, read: Callable[[FitRecord, Any], Any]) -> None:
        self._read = read

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, result: FitRecord | None, owner: type) -> Any:
        return self if result is None else self._read(result, vars(result).get(self._name))

    def __set__(self, result: FitRecord, value: Any) -> None:
        vars(result)[self._name] = value


def distances(result: FitRecord, held: Array) -> Array:
    if (sampled := result.sampled) is None:
        return held
    if sampled.whole is None:
        sampled.whole = all_distances(result, sampled)
    return sampled.whole


def edge_sums(result: FitRecord, held: Array) -> Array:
    return whole_rows(result.prepared_sums, result.layout)


def given_sums(result: FitRecord, held: Array) -> Array:
    sums = result.sums_in_given_units
    return None if sums is None else whole_rows(sums, result.layout)
