"""What the user knows of the study, as the pipeline uses it."""

from typing import Any, NamedTuple

import numpy as np

from nhc_accel.intake.networks import few, warn
from nhc_accel.trees.series import Series


class Nuisances(NamedTuple):
    """The columns to adjust for."""

    values: dict[str, np.ndarray]
    """One for each network: text for a category, and floats for a quantity."""

    @property
    def categories(self) -> dict[str, np.ndarray]:
        """The levels of each."""
        return {name: np.unique(x) for name, x in self.values.items() if x.dtype.kind == "U"}

    @property
    def finest(self) -> str | None:
        """The category with the most levels."""
        levels = self.categories
        return max(levels, key=lambda name: len(levels[name]), default=None)

    def design(self, new: "Nuisances | None" = None) -> np.ndarray:
        """A centred column for each level and each quantity; for these networks, or `new` ones.

        A level that is new has the fitted networks' mean effect here.
        """
        parts, levels = [], self.categories
        for name, own in self.values.items():
            given = own if new is None else new.values[name]
            if name in levels:
                is_level = given[:, None] == levels[name]
                shares = np.unique(own, return_counts=True)[1] / len(own)
                parts.append(is_level - shares * is_level.any(axis=1, keepdims=True))
            else:
                parts.append((given[:, None] - own.mean()) / (own.std() or 1))
        return np.hstack(parts)


class Study(NamedTuple):
    nuisances: Nuisances | None = None
    subjects: list[str] | None = None
    series: Series | None = None
    times: list[str] | None = None
    """As they were given, if they are not the networks' names or positions."""
    recordings: list[str] | None = None

    @property
    def is_empty(self) -> bool:
        return self.nuisances is None and self.subjects is None and self.series is None

    @property
    def subject_numbers(self) -> np.ndarray | None:
        if self.subjects is None:
            return None
        _, first, numbers = np.unique(self.subjects, return_index=True, return_inverse=True)
        return first.argsort().argsort()[numbers]

    @property
    def units(self) -> np.ndarray | None:
        """Each network's subject, if it is the subjects that are clustered.

        They are not in a series, nor once their own effects are taken out.
        """
        numbers = self.subject_numbers
        if numbers is None or self.series is not None or numbers.max() + 1 == len(numbers):
            return None
        for name, levels in (self.nuisances.categories if self.nuisances else {}).items():
            codes = np.searchsorted(levels, self.nuisances.values[name])  # type: ignore[union-attr]
            if len(np.unique(codes * len(numbers) + numbers)) == len(levels):
                return None
        return numbers

    def recorded(self) -> dict[str, Any]:
        """For `result.options`."""
        found = {
            "adjust": self.nuisances and list(self.nuisances.values),
            "subjects": self.subjects and len(set(self.subjects)),
            "ordered": self.series is not None,
        }
        return {name: value for name, value in found.items() if value}


def checked_nuisances(values: dict[str, np.ndarray], notes: list[str]) -> Nuisances:
    nuisances = Nuisances(values)
    for name, column in values.items():
        levels, counts = np.unique(column, return_counts=True)
        if len(levels) == 1:
            notes.append(f"adjust: {name!r} is the same for all networks, so it changed nothing.")
            warn(notes[-1])
        if column.dtype.kind != "U":
            continue
        if counts.max() == 1:
            raise ValueError(
                f"adjust: {name!r} is different for every network, so taking it out would leave "
                "nothing to compare. Leave it out or, if it is a quantity, give it as numbers."
            )
        if counts.min() == 1:
            raise ValueError(
                f"adjust: {name!r} has a single network at {few(levels[counts == 1].tolist())}, "
                "which cannot be told from that level's own effect. Merge such levels with "
                "others, or leave those networks out."
            )
    design = nuisances.design()
    if len(design) - np.linalg.matrix_rank(design) < 3:
        raise ValueError(
            f"adjust: {few(list(values))} account for all that varies among {len(design)} "
            "networks, and leave nothing to compare. Adjust for less."
        )
    return nuisances
