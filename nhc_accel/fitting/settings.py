"""The options of a fit, checked."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from nhc_accel.backends import Array
from nhc_accel.backends.memory import parse_bytes
from nhc_accel.execution.store import RowStore
from nhc_accel.intake.preparation import AS_GIVEN, BINARY, SCALED
from nhc_accel.maths.splits import SPLITS
from nhc_accel.stopping import RULES, FitData, Rule, StoppingRule, one_by_one
from nhc_accel.support.options import one_of, share, whole_number

SMALLEST_SAMPLE = 16
Smoother: TypeAlias = str | Callable[[Array], Array] | None


@dataclass(frozen=True)
class Settings:
    """As `fit` describes them, with the rule's defaults filled in."""

    stop: str | StoppingRule
    rule: Rule
    split: str
    alpha: float
    smoother: Smoother
    refine: bool
    min_cluster_size: int
    max_depth: int | None
    memory_limit: int | None
    sample_size: int | None
    """None for an exact fit."""
    random_state: int
    progress: bool | None
    weights: str
    """How the weights are prepared; see `intake.preparation`."""

    def data(self, edges: RowStore, distances: Array, *, smoothed: bool) -> FitData:
        shared = (self.alpha, self.split, self.refine, self.random_state)
        return FitData(edges, distances, *shared, self.min_cluster_size, self.max_depth, smoothed)

    def recorded(self) -> dict[str, Any]:
        """What a result keeps of them."""
        kept = {k: v for k, v in vars(self).items() if k not in ("rule", "progress")}
        return {name: _described(value) for name, value in kept.items()}


def checked_settings(n: int, **given: Any) -> list[Settings]:
    """For networks on n nodes: one for each preparation of the weights, in the order to try."""

    def optional(name: str, check: Callable[..., Any], *bounds: int) -> Any:
        return None if given[name] is None else check(name, given[name], *bounds)

    rule = _rule_for(given["stop"])
    smoother = rule.smoother if given["smoother"] == "auto" else given["smoother"]
    if smoother is not None and not callable(smoother):
        one_of("smoother", smoother, ("auto", "nbs"), ", None or a function")
    if given["refine"] not in (None, True, False):
        raise ValueError(f"refine must be True, False or None; got {given['refine']!r}.")
    settings = Settings(
        stop=given["stop"],
        rule=rule,
        split=one_of("split", given["split"], SPLITS),
        alpha=optional("alpha", share) or 1 / n,
        smoother=smoother,
        refine=rule.refine if given["refine"] is None else bool(given["refine"]),
        min_cluster_size=whole_number("min_cluster_size", given["min_cluster_size"], 1),
        max_depth=optional("max_depth", whole_number, 0),
        memory_limit=optional("memory_limit", lambda _, size: parse_bytes(size)),
        sample_size=optional("sample_size", whole_number, SMALLEST_SAMPLE),
        random_state=whole_number("random_state", given["random_state"], 0),
        progress=given["progress"],
        weights=AS_GIVEN if rule.weighted else BINARY,
    )
    if rule.weighted is not None:
        return [settings]
    # NBS estimates edge probabilities, which weights do not have; it takes no negative ones.
    unsmoothed = None if given["smoother"] == "auto" else smoother
    kinds = SCALED[:1] if unsmoothed == "nbs" else SCALED
    return [settings, *(replace(settings, weights=kind, smoother=unsmoothed) for kind in kinds)]


def _rule_for(stop: str | StoppingRule) -> Rule:
    if callable(stop):
        weighted = bool(getattr(stop, "weighted", False))
        return Rule(one_by_one(stop), weighted=weighted, thread_safe=False)
    return RULES[one_of("stop", stop, RULES, " or a function")]


def _described(option: Any) -> Any:
    if callable(option):
        return f"function {getattr(option, '__name__', type(option).__name__)}"
    return option
