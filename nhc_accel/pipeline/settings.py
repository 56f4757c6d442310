"""The options of a fit: as the user gave them, and checked."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeAlias

from nhc_accel.backends import Array
from nhc_accel.backends.memory import parse_bytes
from nhc_accel.intake.deciding import WEIGHTS, WeightOptions
from nhc_accel.intake.preparation import AS_GIVEN, BINARY, SCALED, Preparation
from nhc_accel.intake.raw import RawInput
from nhc_accel.maths.splits import SPLITS
from nhc_accel.pipeline.study import Study, checked_nuisances
from nhc_accel.support.options import one_of, share, whole_number
from nhc_accel.trees import DEFAULT_RULE, RULES, Rule, StoppingRule, TreeOptions, recursive

SMALLEST_SAMPLE = 16
_NOT_RECORDED = ("progress", "chosen", "study", "suggests_order", "notes")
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
    metadata: Any = None
    metadata_id: str | None = None
    adjust: Any = None
    subjects: Any = None
    ordered: Any = None
    keep_scale: bool = False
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
    keep_scale: bool = False
    study: Study = field(default_factory=Study)
    suggests_order: bool = False
    """Whether to say so if the networks look like a series."""
    notes: tuple[str, ...] = ()
    """On how the study's table was read."""

    @property
    def weight_options(self) -> WeightOptions:
        required = {None: None, False: BINARY, True: AS_GIVEN}[self.rule.weighted]
        # Smoothing is for undirected networks, and NBS takes no negative weights.
        keeps_kinds = self.rule.keeps_kinds and self.smoother in ("auto", None)
        return WeightOptions(
            required,
            keeps_kinds,
            self.weights,
            self.directed,
            needs_non_negative=self.smoother == "nbs",
            sets_odd_aside=self.rule.sets_odd_aside,
            keeps_scale=self.keep_scale,
            binary_as_counts=self.keep_scale or not self.study.is_empty,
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
        kept = {name: value for name, value in vars(self).items() if name not in _NOT_RECORDED}
        kept["rule"] = DEFAULT_RULE if self.stop == "auto" else self.stop
        return {name: _described(value) for name, value in kept.items()} | self.study.recorded()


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
    for name in ("adjust", "subjects", "ordered", "keep_scale"):
        if vars(given)[name] is not None and vars(given)[name] is not False:
            _refuse_beside(name, given, rule)
    refine = _switch("refine", given.refine)
    return Settings(
        stop=given.stop,
        keep_scale=bool(_switch("keep_scale", given.keep_scale)),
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
    return replace(
        settings, smoother=options["smoother"], keep_scale=options.get("keep_scale", False)
    )


def _refuse_beside(name: str, given: FitOptions, rule: Rule) -> None:
    """The other rules test the networks as they are, and smoothing would undo this option."""
    clash = (
        "stop"
        if not rule.keeps_kinds
        else "smoother"
        if given.smoother not in ("auto", None)
        else None
    )
    if clash:
        raise ValueError(
            f"{name} is for the default rule with no smoother. Leave out `{name}` or `{clash}`."
        )


def with_study(settings: Settings, raw: RawInput, given: FitOptions) -> Settings:
    """With what the options, and windows of time series, say of these networks."""
    are_windows = bool(raw.networks and raw.networks.recordings) and settings.rule.keeps_kinds
    is_ordered = (
        are_windows and given.smoother in ("auto", None)
        if given.ordered is None
        else given.ordered is not False
    )
    if not is_ordered and all(
        x is None for x in (given.adjust, given.subjects, given.metadata, given.metadata_id)
    ):
        return replace(settings, suggests_order=settings.rule.keeps_kinds and given.ordered is None)
    from nhc_accel.tables.study import Knowledge

    known = Knowledge(raw, given.metadata, given.metadata_id)
    values = {} if given.adjust is None else known.nuisances(given.adjust)
    subjects = None if given.subjects is None else known.subjects(given.subjects)
    study = Study(checked_nuisances(values, known.notes) if values else None, subjects)
    if is_ordered:
        study = Study(study.nuisances, subjects, *known.series(given.ordered, subjects))
    known.refuse_unused_table()
    if study.units is not None and (settings.n_clusters or 0) > study.units.max() + 1:
        raise ValueError(
            f"n_clusters={settings.n_clusters}, but there are {study.units.max() + 1} subjects."
        )
    return replace(settings, study=study, notes=tuple(known.notes))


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
