"""The options of a fit, checked."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from nhc_accel.backends import Array
from nhc_accel.backends.memory import parse_bytes
from nhc_accel.execution.store import RowStore
from nhc_accel.intake.deciding import WEIGHTS, Wishes
from nhc_accel.intake.preparation import AS_GIVEN, BINARY, SCALED, Preparation
from nhc_accel.kernels import Layout
from nhc_accel.maths.splits import SPLITS
from nhc_accel.stopping import DEFAULT_RULE, RULES, FitData, Rule, StoppingRule, one_by_one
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
    directed: bool | None
    n_clusters: int | None

    @property
    def wishes(self) -> Wishes:
        required = {None: None, False: BINARY, True: AS_GIVEN}[self.rule.weighted]
        # Smoothing is for undirected networks, and NBS takes no negative weights.
        keeps_kinds = self.rule.keeps_kinds and self.smoother in ("auto", None)
        return Wishes(required, keeps_kinds, self.weights, self.directed, self.smoother == "nbs")

    def for_networks(self, preparation: Preparation) -> "Settings":
        """With "auto" replaced by the smoother that suits networks of this kind."""
        if self.smoother != "auto":
            return self
        # NBS estimates the edge probabilities of undirected networks.
        suits = preparation.weights not in SCALED and preparation.layout.is_triangle
        return replace(self, smoother=self.rule.smoother if suits else None)

    def data(self, edges: RowStore, layout: Layout, D: Array, *, smoothed: bool) -> FitData:
        return FitData(
            edges,
            layout,
            D,
            alpha=self.alpha,
            split=self.split,
            refine=self.refine,
            seed=self.random_state,
            min_cluster_size=self.min_cluster_size,
            max_depth=self.max_depth,
            smoothed=smoothed,
            n_clusters=self.n_clusters,
        )

    def recorded(self) -> dict[str, Any]:
        """What a result keeps of them."""
        kept = {k: v for k, v in vars(self).items() if k != "progress"}
        kept["rule"] = DEFAULT_RULE if self.stop == "auto" else self.stop
        return {name: _described(value) for name, value in kept.items()}


def checked_settings(n: int, **given: Any) -> Settings:
    """From the options of `fit`, for networks on n nodes."""

    def optional(name: str, check: Callable[..., Any], *bounds: int) -> Any:
        return None if given[name] is None else check(name, given[name], *bounds)

    rule = _rule_for(given["stop"])
    smoother = given["smoother"]
    if smoother is not None and not callable(smoother):
        one_of("smoother", smoother, ("auto", "nbs"), ", None or a function")
    for name in ("refine", "directed"):
        if given[name] not in (None, True, False):
            raise ValueError(f"{name} must be True, False or None; got {given[name]!r}.")
    if one_of("weights", given["weights"], WEIGHTS) != "auto" and rule.weighted is not None:
        raise ValueError(
            f"weights={given['weights']!r} is for the default rule, since this one prepares no "
            "weights. Leave out one of `weights` and `stop`."
        )
    return Settings(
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
        weights=given["weights"],
        directed=None if given["directed"] is None else bool(given["directed"]),
        n_clusters=optional("n_clusters", whole_number, 1),
    )


def recorded_settings(options: dict[str, Any], **changes: Any) -> Settings:
    """For an exact refit of stored networks with the settings that a result records."""
    fixed = {"sample_size": None, "smoother": None, "weights": "auto", "directed": None}
    settings = checked_settings(1, **{"n_clusters": None} | options | fixed | changes)
    # It may be only the description of a function, which is enough to tell that there was one.
    return replace(settings, smoother=options["smoother"])


def _rule_for(stop: str | StoppingRule) -> Rule:
    if callable(stop):
        weighted = bool(getattr(stop, "weighted", False))
        return Rule(one_by_one(stop), weighted=weighted, thread_safe=False)
    return RULES[one_of("stop", stop, RULES, " or a function")]


def _described(option: Any) -> Any:
    if callable(option):
        return f"function {getattr(option, '__name__', type(option).__name__)}"
    return option
