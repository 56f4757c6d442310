"""Whether a fit is exact or works from samples, and its share of the memory either way."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from nhc_accel.backends import Backend
from nhc_accel.backends.memory import MemoryLimitError
from nhc_accel.constants import EXACT_UP_TO, SAMPLE_SIZES
from nhc_accel.execution.plan import Plan
from nhc_accel.intake.preparation import INVERTED, Preparation
from nhc_accel.pipeline.settings import Settings
from nhc_accel.trees.placing import MOST_PROFILES

# Features beyond a network's degrees, and the copies of them that are held at once.
_FEATURES, _FEATURE_COPIES = 32, 3
# A sampled fit only streams through the networks, so a temporary file can hold them at some cost
# in time. Unless it is given a memory_limit, it leaves the rest of the machine's memory alone.
_HELD_BESIDE_SAMPLES = 3 * 2**29
# Its name, tallies, path and scores count towards that.
_BYTES_FOR_EACH_NETWORK = 600


class Planner(NamedTuple):
    """Makes plans for networks of one kind on one back end."""

    preparation: Preparation
    backend: Backend
    stores_here: bool = True
    """False if Dask workers keep the networks."""

    @property
    def _row_bytes(self) -> int:
        """For each entry. Correlations are kept beside their inverses."""
        if self.preparation.layout.is_sparse:
            return 0
        return self.preparation.dtype.itemsize * (1 + (self.preparation.weights in INVERTED))

    def exact(self, sizes: Sequence[int], settings: Settings) -> Plan:
        """For populations of these sizes. The sample of a sampled fit has half of the memory."""
        stored = self._row_bytes + 8 * (settings.smoother is not None)
        return Plan(
            sum(sizes),
            self.preparation.layout,
            self.backend,
            settings.memory_limit,
            square_entries=settings.rule.matrices * sum(m * m for m in sizes),
            stored_bytes=stored if self.stores_here else 0,
            share=1 if settings.sample_size is None else 1 / 2,
        )

    def beside_samples(self, m: int, settings: Settings) -> Plan:
        """For all m networks, in the half of the memory that a sample of them leaves."""
        layout = self.preparation.layout
        degrees = layout.rows if layout.is_triangle else layout.rows + layout.columns
        plan = Plan(
            m,
            layout,
            self.backend,
            settings.memory_limit,
            square_entries=_FEATURE_COPIES
            * min(m, MOST_PROFILES)
            * (degrees * (not layout.is_sparse) + _FEATURES),
            stored_bytes=self._row_bytes if self.stores_here else 0,
            share=1 / 2,
            solver=False,
        )
        if settings.memory_limit is None and self.backend.on_host:
            plan.hold_at_most(max(0, _HELD_BESIDE_SAMPLES - _BYTES_FOR_EACH_NETWORK * m))
        return plan

    def choose(
        self, sizes: Sequence[int], settings: Settings, *, has_distances: bool
    ) -> tuple[Settings, Plan, list[str]]:
        """The settings with the sample size that will be used, the plan for all, and notes.

        Several populations are only ever fitted together exactly.
        """
        m, asked, exact = max(sizes), settings.sample_size, replace(settings, sample_size=None)
        can_sample = not (has_distances or callable(settings.stop) or len(sizes) > 1)
        if asked is not None and asked < m and not can_sample:
            raise ValueError(
                "sample_size needs a built-in rule, and no `distances`. Leave out one of the two."
            )
        # A user's smoother could not be saved, for D to be formed later.
        by_itself = settings.rule.samples_by_itself and not callable(settings.smoother)
        wants_samples = asked < m if asked else by_itself and m > EXACT_UP_TO
        if not (wants_samples and can_sample):
            try:
                return exact, self.exact(sizes, exact), []
            except MemoryLimitError:
                if asked or not can_sample or m <= SAMPLE_SIZES[-1]:
                    raise
        sampled = self._largest_sample(m, settings)
        notes = []
        if not asked and (not wants_samples or sampled.sample_size != SAMPLE_SIZES[0]):
            notes.append(
                f"For lack of memory, the fit worked from samples of {sampled.sample_size:,} of "
                f"the {m:,} networks, so its tree may differ from the usual one. Raise "
                "memory_limit (--memory-limit), or choose sample_size yourself."
            )
        return sampled, self.beside_samples(m, sampled), notes

    def _largest_sample(self, m: int, settings: Settings) -> Settings:
        asked = settings.sample_size
        *larger, smallest = [asked] if asked else [size for size in SAMPLE_SIZES if size < m]
        for size in (*larger, smallest):
            sampled = replace(settings, sample_size=size)
            try:
                self.exact([size], sampled)
                break
            except MemoryLimitError as error:
                if size == smallest:
                    raise MemoryLimitError(f"As a sample of all {m:,}, {error}") from None
        return sampled
