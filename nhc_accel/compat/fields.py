"""Fields that results and estimators were released with, on top of what they have today."""

import dataclasses
import inspect
from typing import Any, Self, TypeVar

import numpy as np

from nhc_accel.compat.stand_ins import Study
from nhc_accel.compat.upgrading import FORMER_ARRAYS, entries_of_fields

Class = TypeVar("Class", bound=type)

_REQUIRED = ("tree", "distances", "edge_sums", "names", "nodes", "options", "versions", "notes")
_OPTIONAL: dict[str, Any] = {
    **dict.fromkeys(("marked", "partitions", "summaries", "columns", "given_sums")),
    **dict.fromkeys(("judged_structure", "own_rule")),
    "cautions": (),
    **dict.fromkeys(("kept", "cuts", "uncut", "pair_keys")),
    "study": Study(),
    **dict.fromkeys(("adjustment", "scores")),
}
_KIND = inspect.Parameter.POSITIONAL_OR_KEYWORD
_RELEASED_SIGNATURE = inspect.Signature(
    [inspect.Parameter(name, _KIND) for name in _REQUIRED]
    + [inspect.Parameter(name, _KIND, default=default) for name, default in _OPTIONAL.items()]
)


class LaterOptions:
    """Defaults for an estimator that was pickled before these options existed."""

    sample_size: Any = None
    scheduler: Any = None
    devices: Any = None
    n_clusters: Any = None
    directed: Any = None
    weights: Any = "auto"
    metadata: Any = None
    metadata_id: Any = None
    adjust: Any = None
    subjects: Any = None
    ordered: Any = None
    keep_scale: Any = False
    self_loops: Any = False


class FormerFields:
    """What programs may read from a Hierarchy, though the package no longer does."""

    clustering: Any
    preparer: Any

    @property
    def marked(self) -> np.ndarray | None:
        """`outliers`; None for the rules that mark none."""
        return self.clustering.outliers

    @property
    def partitions(self) -> list[np.ndarray] | None:
        """`levels`; None for the rules that have none."""
        return self.clustering.levels

    @property
    def judged_structure(self) -> str | None:
        """`structure`; None for the rules that do not judge it."""
        return self.clustering.structure

    @property
    def scores(self) -> np.ndarray | None:
        """`outlier_scores`; None where those are read from D."""
        return self.clustering.outlier_scores

    @property
    def pair_keys(self) -> np.ndarray | None:
        """The pairs that occur in sparse networks, as row * columns + column."""
        return getattr(self.preparer.preparation.layout, "keys", None)

    @property
    def design(self) -> np.ndarray | None:
        """The design matrix of the nuisances that were taken out."""
        if self.preparer.adjustment is None:
            return None
        covariates = self.preparer.covariates.toarray()
        return np.asarray(covariates - covariates.mean(axis=0))

    def amended(self, **changes: Any) -> Self:
        """`dataclasses.replace`."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def with_released_constructor(cls: Class) -> Class:
    """Lets the dataclass Hierarchy also be made from, or changed by, its former fields."""
    init_from_fields = cls.__init__  # type: ignore[misc]
    fields = {field.name for field in dataclasses.fields(cls)}

    def init(self: Any, *positional: Any, **given: Any) -> None:
        if "clustering" not in given:
            given = _RELEASED_SIGNATURE.bind(*positional, **given).arguments
            self.__setstate__(given)
        else:
            # `dataclasses.replace` passes all of today's fields, and any others that are to change.
            init_from_fields(self, **{name: given[name] for name in given.keys() & fields})
            changes = {name: given[name] for name in given.keys() - fields}
            if not changes:
                return
            _RELEASED_SIGNATURE.bind_partial(**changes)
            if changes.keys() & set(FORMER_ARRAYS):
                changes = {name: getattr(self, name) for name in FORMER_ARRAYS} | changes
            entries = self.__getstate__() | entries_of_fields(changes)
            vars(self).clear()
            self.__setstate__(entries)
        vars(self)["own_rule"] = given.get("own_rule")

    cls.__init__ = init  # type: ignore[misc]
    cls.__signature__ = _RELEASED_SIGNATURE  # type: ignore[attr-defined]
    return cls
