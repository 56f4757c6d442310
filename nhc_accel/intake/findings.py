"""What the gate saw in the networks on their way through."""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from nhc_accel.intake.networks import warn
from nhc_accel.intake.preparation import NOTES, RANKS
from nhc_accel.intake.raw import RawInput

SUMMARIES = ("density", "total weight", "isolated nodes")


class Findings(NamedTuple):
    preparation: str
    looped: set[int]
    directed: bool
    all_ranks: bool
    summaries: np.ndarray
    """A row for each of SUMMARIES, and a column for each network as it was given."""

    @classmethod
    def combined(cls, chunks: Sequence["Findings"], sizes: Sequence[int]) -> "Findings":
        firsts = accumulate(sizes, initial=0)
        return cls(
            chunks[0].preparation,
            {first + r for chunk, first in zip(chunks, firsts, strict=False) for r in chunk.looped},
            any(chunk.directed for chunk in chunks),
            all(chunk.all_ranks for chunk in chunks),
            np.hstack([chunk.summaries for chunk in chunks]),
        )

    @property
    def weights(self) -> str:
        """What a result records of them."""
        return RANKS if self.all_ranks else self.preparation

    def notes(self, raw: RawInput) -> list[str]:
        """On what was done. What was ignored or filled in is also warned of."""
        notes = []
        if self.looped:
            notes.append(
                f"Self-loops were ignored in {len(self.looped)} of {raw.m} networks (first: "
                f"{raw.label(min(self.looped))}). Zero the diagonal to silence this."
            )
        for note in notes:
            warn(note)
        if self.directed:
            notes.append("The networks are directed, and the two directions were added.")
        return [*notes, NOTES[self.preparation]] if self.preparation in NOTES else notes
