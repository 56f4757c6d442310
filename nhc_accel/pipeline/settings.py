"""The options of a fit: as the user gave them, and checked."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, TypeAlias

from nhc_accel.backends import Array
from nhc_accel.backends.memory import parse_bytes
from nhc_accel.intake.deciding import WEIGHTS, WeightOptions
from nhc_accel.intake.preparation import AS_GIVEN, BINARY, SCALED, Preparation
from nhc_accel.maths.splits import SPLITS
from nhc_accel.support.options import one_of, share, whole_number
from nhc_accel.trees import DEFAULT_RULE, RULES, Rule, StoppingRule, TreeOptions, recursive

SMALLEST_SAMPLE = 16
Smoother: TypeAlias = str | Callable[[Array], Array] | None


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """As `fit` takes and describes them."""

    backend: str | None = None
    device: Any = None
    split: str = "distance"
    stop: str | StoppingRule = "auto"
    alpha: float | None = None
    smoother: Smoother = "auto"
    refine: bool | None = None
    n_clusters: int | None = None
    directed: bool | None = None
    weights: str = "auto"
    distances: Array = None
    min_cluster_size: int = 1
    max_depth: int | None = None
    sample_size: int | None = None
    scheduler: Any = None
    devices: Sequence[str] | None = None
    memory_limit: float | str | None = None
    n_jobs: int | None = None
    progress: bool | None = None
    random_state: int = 0


@dataclass(frozen=True)
class Settings(TreeOptions):
    """Checked, with the rule's defaults filled in."""

    stop: str | StoppingRule
    rule: Rule
    smoother: Smoother
    memory_limit: int | None
    sample_size: int | None
    """None for an exact fit."""
    weights: str
    directed: bool | None
    chosen: tuple[str, ...] = ()
    """Which of `alpha`, `split` and `refine` the user gave."""

    @property
    def weight_options(self) -> WeightOptions:
        required = {None: None, False: BINARY, True: AS_GIVEN}[self.rule.weighted]
        # Smoothing is for undirected networks, and NBS takes no negative weights.
        keeps_kinds = self.rule.keeps_kinds and self.smoother in ("auto", None)
        is_nbs = self.smoother == "nbs"
        return WeightOptions(
            required, keeps_kinds, self.weights, self.directed, is_nbs, self.rule.sets_odd_aside
        )

    def for_networks(self, preparation: Preparation) -> "Settings":
        """With "auto" replaced by the smoother that suits networks of this kind."""
        if self.smoother != "auto":
            return self
        # NBS estimates the edge probabilities of undirected networks.
        suits = preparation.weights not in SCALED and preparation.layout.is_triangle
        suits &= not preparation.layout.is_sparse
        return replace(self, smoother=self.rule.smoother if suits else None)

    def recorded(self) -> dict[str, Any]:
        """What a result keeps of them."""
        kept = {
            name: value for name, value in vars(self).items() if name not in ("progress", "chosen")
        }
        kept["rule"] = DEFAULT_RULE if self.stop == "auto" else self.stop
        return {name: _described(value) for name, value in kept.items()}


def checked_settings(n: int, given: FitOptions) -> Settings:
    """For networks on n nodes."""

    def optional(name: str, value: Any, least: int) -> int | None:
        return None if value is None else whole_number(name, value, least)

    rule = _rule_for(given.stop)
    if given.smoother is not None and not callable(given.smoother):
        one_of("smoother", given.smoother, ("auto", "nbs"), ", None or a function")
    if one_of("weights", given.weights, WEIGHTS) != "auto" and rule.weighted is not None:
        raise ValueError(
            f"weights={given.weights!r} is for the default rule, since this one prepares no "
            "weights. Leave out one of `weights` and `stop`."
        )
    refine = _switch("refine", given.refine)
    return Settings(
        stop=given.stop,
        rule=rule,
        split=one_of("split", given.split, SPLITS),
        alpha=1 / n if given.alpha is None else share("alpha", given.alpha),
        smoother=given.smoother,
        refine=rule.refine if refine is None else refine,
        min_cluster_size=whole_number("min_cluster_size", given.min_cluster_size, 1),
        max_depth=optional("max_depth", given.max_depth, 0),
        memory_limit=None if given.memory_limit is None else parse_bytes(given.memory_limit),
        sample_size=optional("sample_size", given.sample_size, SMALLEST_SAMPLE),
        random_state=whole_number("random_state", given.random_state, 0),
        progress=given.progress,
        weights=given.weights,
        directed=_switch("directed", given.directed),
        n_clusters=optional("n_clusters", given.n_clusters, 1),
        chosen=tuple(
            x for x in ("alpha", "split", "refine") if vars(given)[x] != vars(FitOptions)[x]
        ),
    )


def recorded_settings(options: dict[str, Any], **changes: Any) -> Settings:
    """For an exact refit with the settings that a result records."""
    names = {field.name for field in fields(TreeOptions)} | {"stop", "memory_limit"}
    kept = {name: value for name, value in options.items() if name in names}
    settings = checked_settings(1, FitOptions(**kept | changes))
    # It may be only the description of a function, which is enough to tell that there was one.
    return replace(settings, smoother=options["smoother"])


def _switch(name: str, value: Any) -> bool | None:
    if value not in (None, True, False):
        raise ValueError(f"{name} must be True, False or None; got {value!r}.")
    return None if value is None else bool(value)


def _rule_for(stop: str | StoppingRule) -> Rule:
    if callable(stop):
        weighted = bool(getattr(stop, "weighted", False))
        return Rule(recursive(stop, thread_safe=False), weighted=weighted)
    return RULES[one_of("stop", stop, RULES, " or a function")]


def _described(option: Any) -> Any:
    if callable(option):
        return f"function {getattr(option, '__name__', type(option).__name__)}"
    return option
