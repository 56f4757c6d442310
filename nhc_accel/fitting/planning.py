"""Whether a fit is exact or works from samples, and its share of the memory either way."""

from collections.abc import Sequence
from dataclasses import replace

from nhc_accel.backends import Backend
from nhc_accel.backends.memory import MemoryLimitError
from nhc_accel.execution.plan import Plan
from nhc_accel.fitting.settings import Settings
from nhc_accel.intake.preparation import stored_type

# Beyond this many networks the default rule works from samples, which is faster by then.
EXACT_UP_TO = 3000
_SAMPLE_SIZES = (1000, 500, 250, 125, 64)
# Features beyond a network's degrees, and the copies of them that are held at once.
_FEATURES, _FEATURE_COPIES = 32, 3


def exact_plan(
    sizes: Sequence[int], n: int, settings: Settings, backend: Backend, *, stores: bool = True
) -> Plan:
    """For populations of these sizes. The sample of a sampled fit has half of the memory."""
    stored = stored_type(settings.weights).itemsize + 8 * (settings.smoother is not None)
    return Plan(
        sum(sizes),
        n,
        backend,
        settings.memory_limit,
        square_entries=settings.rule.matrices * sum(m * m for m in sizes),
        stored_bytes=stored * stores,
        share=1 if settings.sample_size is None else 1 / 2,
    )


def planned(
    m: int,
    n: int,
    settings: Settings,
    backend: Backend,
    *,
    has_distances: bool,
    stores: bool = True,
) -> tuple[Settings, Plan]:
    """The settings with the sample size that will be used, and the plan for all m networks."""
    asked, exact = settings.sample_size, replace(settings, sample_size=None)
    can_sample = not (has_distances or callable(settings.stop))
    if asked is not None and asked < m and not can_sample:
        raise ValueError(
            "sample_size needs a built-in rule, and no `distances`. Leave out one of the two."
        )
    # A user's smoother could not be saved, for D to be formed later.
    by_itself = settings.rule.whole is not None and not callable(settings.smoother)
    if (asked or 0) >= m or not can_sample or not (asked or (by_itself and m > EXACT_UP_TO)):
        try:
            return exact, exact_plan([m], n, exact, backend, stores=stores)
        except MemoryLimitError:
            if asked or not can_sample or m <= _SAMPLE_SIZES[-1]:
                raise
    *larger, smallest = [asked] if asked else [size for size in _SAMPLE_SIZES if size < m]
    for size in (*larger, smallest):
        sampled = replace(settings, sample_size=size)
        try:
            exact_plan([size], n, sampled, backend, stores=stores)
            break
        except MemoryLimitError as error:
            if size == smallest:
                raise MemoryLimitError(f"As a sample of all {m:,}, {error}") from None
    sizes = {"stored_bytes": stored_type(settings.weights).itemsize * stores}
    sizes["square_entries"] = _FEATURE_COPIES * m * (n + _FEATURES)
    return sampled, Plan(m, n, backend, settings.memory_limit, share=1 / 2, solver=False, **sizes)
