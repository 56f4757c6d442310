"""The options of a fit, declared once.

`fit` takes its signature and the help on its arguments from here, and the command line its flags'
defaults and help. Tests hold the estimator and the reference to this list.
"""

import inspect
import textwrap
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import Field, dataclass, field, fields
from functools import partial
from typing import Any, ParamSpec, Protocol, TypeAlias, TypeVar

from nhc_accel.backends import Array
from nhc_accel.backends.memory import parse_bytes
from nhc_accel.method.splits import SPLITS
from nhc_accel.support.checks import one_of, share, whole_number

Smoother: TypeAlias = str | Callable[[Array], Array] | None
Keywords = ParamSpec("Keywords")
Result = TypeVar("Result")
Returned = TypeVar("Returned", covariant=True)

SMOOTHERS = ("auto", "nbs")
SMALLEST_SAMPLE = 16
TEST_OPTIONS = ("alpha", "split", "refine")
"""Those that matter only where splits are tested."""
TREE_OPTIONS = (*TEST_OPTIONS, "min_cluster_size", "max_depth", "n_clusters", "random_state")
"""Those that shape the tree, once the rule and the distances are given."""


def _option(
    default: Any, summary: str, details: str = "", check: Callable[[str, Any], Any] | None = None
) -> Any:
    """`check(name, value)` refuses a bad value, or gives it in its plain form.

    An option with no check is checked where it is used, or looked up in a table of names there.
    """
    return field(default=default, metadata={"summary": summary, "details": details, "check": check})


def _at_least(least: int) -> Callable[[str, Any], int]:
    return partial(whole_number, least=least)


def _switch(name: str, value: Any) -> bool:
    if value not in (None, True, False):
        raise ValueError(f"{name} must be True, False or None; got {value!r}.")
    return bool(value)


def _smoother(name: str, value: Any) -> Smoother:
    if value is None or callable(value):
        return value
    return one_of(name, value, SMOOTHERS, ", None or a function")


@dataclass(frozen=True, kw_only=True)
class Options:
    """What the user asked for. Make it with `checked`."""

    backend: str | None = _option(
        None,
        "the array library: numpy, cupy, torch or auto; by default that of the input",
        '"auto" takes a GPU if there is one and the job is large enough to gain.',
    )
    device: Any = _option(None, "cpu, cuda or cuda:N", "Torch takes CUDA when there is one.")
    split: str = _option(
        "distance",
        "the eigenvector to split by: distance or laplacian",
        check=partial(one_of, choices=SPLITS),
    )
    stop: str | Callable[[Any], Any] = _option(
        "auto",
        "the stopping rule",
        'It is "auto", "survey", "gap", "trace", "spike", "robust", or a function from a Group to '
        'a bool or Verdict. "auto" is "survey" now, and may improve; a named rule stays.',
    )
    alpha: float | None = _option(None, "level of each test; by default 1/n", check=share)
    smoother: Smoother = _option(
        "auto",
        "how each network is smoothed",
        'It is "nbs", None, or a function from one (n, n) network to its estimate. "auto" is "nbs" '
        'for undirected 0/1 networks, except under "robust", and otherwise None.',
        check=_smoother,
    )
    refine: bool | None = _option(
        None,
        "improve on the eigenvector's split, by 2-means and Ward's method",
        'By default all rules but "trace" do.',
        check=_switch,
    )
    n_clusters: int | None = _option(
        None,
        "exactly this many clusters; by default the rule decides",
        "They are a cut of the same tree, where that can be.",
        check=_at_least(1),
    )
    directed: bool | None = _option(
        None,
        "keep the two directions of each pair apart, or add them",
        "False adds them. By default they are kept apart, unless all the edges lie in one "
        "triangle; True keeps them apart even then. The other rules, and smoothers, never do.",
        check=_switch,
    )
    weights: str = _option(
        "auto",
        "the kind of weights; by default it is recognised",
        '"counts" takes square roots, "correlation" a shrunk inverse, and "plain" neither. Each '
        "network is then scaled to the same norm.",
    )
    distances: Array = _option(
        None,
        "distances to use in place of those that the fit would form",
        "Pass the `result.distances` of an earlier fit of these networks with this smoother, to "
        "try other options without smoothing again. Or pass any (m, m) Euclidean distances of your "
        "own, from which alone the default rule then grows the tree. Means and `predict` still "
        "come from the networks.",
    )
    metadata: Any = _option(
        None, "a table with a row for each network or subject", "It is a data frame or a path."
    )
    metadata_id: str | None = _option(
        None, "that table's column of ids, or 'row number'; by default it is found"
    )
    adjust: Any = _option(
        None,
        "columns to take out of the networks, such as site and motion",
        'List them, or give their values as in {"site": sites}. Text is a category, and so are a '
        'few whole numbers that repeat. A name such as "site:category" or "dose:quantity" decides.',
    )
    subjects: Any = _option(
        None,
        "the column of subjects, which are then clustered whole",
        "Or give each network's subject.",
    )
    ordered: Any = _option(
        None,
        "the networks are a series: find its eras and states",
        "True takes the order of their dated names, or else the given order. Or give a column of "
        "times, or the times. Windows from `from_time_series` are a series unless this is False. "
        "With `subjects`, each has a series of its own.",
    )
    keep_scale: bool = _option(
        False,
        "let networks differ by their total weight",
        "They are then not scaled to the same norm.",
        check=_switch,
    )
    self_loops: bool = _option(
        False,
        "let the diagonal count, as it must for transition counts",
        "Each self-loop is then one more pair of nodes. 0/1 networks are taken as counts, and "
        "correlations are refused.",
        check=_switch,
    )
    min_cluster_size: int = _option(
        1,
        "a split that would leave a smaller branch is not made",
        "It counts subjects, if those are clustered.",
        check=_at_least(1),
    )
    max_depth: int | None = _option(
        None, "groups this many splits from the root are not split", check=_at_least(0)
    )
    sample_size: int | None = _option(
        None,
        "split each larger group from a sample of this many networks",
        "Time and memory then grow linearly in m. The default rule does so by itself beyond 3,000 "
        "networks, and every built-in rule where D does not fit. m or more asks for the exact fit, "
        'after which `result.options["sample_size"]` is None.',
        check=_at_least(SMALLEST_SAMPLE),
    )
    scheduler: Any = _option(
        None,
        "the address of a Dask scheduler, whose workers prepare and keep the networks",
        "It may be a client. A may then also be paths, as for `read_networks`.",
    )
    devices: Sequence[str] | None = _option(
        None,
        "one device for each worker of a host, as in cuda:0 cuda:1",
        "With no scheduler, they are this machine's devices to use.",
    )
    memory_limit: float | str | None = _option(
        None,
        "memory to use on the device that computes: bytes, or text such as 2GiB; by default 70% of "
        "what is free there",
        check=lambda _, size: parse_bytes(size),
    )
    n_jobs: int | None = _option(None, "CPU threads; by default OMP_NUM_THREADS, or every core")
    progress: bool | None = _option(None, "show bars on long stages; by default on a terminal")
    random_state: int = _option(
        0,
        "seed for the eigen-solver's start and for samples of large groups",
        check=_at_least(0),
    )

    chosen: tuple[str, ...] = ()
    """No option itself: those of TEST_OPTIONS that the user set to other than their default."""

    @classmethod
    def checked(
        cls, given: Mapping[str, Any], caller: str = "fit", allowed: Collection[str] | None = None
    ) -> "Options":
        """From keyword arguments of the function named `caller`, which may allow only some."""
        values = {}
        for name, value in given.items():
            if name not in (DECLARED if allowed is None else allowed):
                raise TypeError(f"{caller} does not take the option {name!r}.")
            check = DECLARED[name].metadata["check"]
            is_left_open = value is None and DECLARED[name].default is None
            values[name] = value if check is None or is_left_open else check(name, value)
        chosen = [
            name
            for name in TEST_OPTIONS
            if name in values and values[name] != DECLARED[name].default
        ]
        return cls(**values, chosen=tuple(chosen))

    @classmethod
    def from_record(cls, recorded: Mapping[str, Any]) -> "Options":
        """Those that it takes to grow or cut a result's tree again, from `result.options`."""
        names = (*TREE_OPTIONS, "keep_scale", "memory_limit")
        return cls(**{name: recorded[name] for name in names if name in recorded}, progress=False)

    @property
    def asks_for_smoothing(self) -> bool:
        return self.smoother not in ("auto", None)

    @property
    def level(self) -> float:
        """`alpha`, once a fit has filled in its default."""
        assert self.alpha is not None
        return self.alpha


DECLARED: dict[str, Field] = {option.name: option for option in fields(Options) if option.metadata}


def _help_on_options() -> str:
    """An entry for each option, as in the Args of a docstring."""
    entries = []
    for name, option in DECLARED.items():
        text = f"{name}: {option.metadata['summary']}. {option.metadata['details']}"
        entries.append(textwrap.fill(text, 96, initial_indent=" " * 4, subsequent_indent=" " * 8))
    return "\n".join(entries)


class FunctionWithOptions(Protocol[Keywords, Returned]):
    """How a type checker sees a function that `takes_the_options`."""

    def __call__(self, A: Any, *args: Keywords.args, **given: Keywords.kwargs) -> Returned: ...


def takes_the_options(
    declaration: Callable[Keywords, Options],
) -> Callable[[Callable[..., Result]], FunctionWithOptions[Keywords, Result]]:
    """Decorates `function(A, **given)`, so that its signature and its help list every option.

    The options are added to the Args of the docstring, which its Returns must follow.
    """

    def decorate(function: Any) -> Any:
        signature = inspect.signature(function)
        declared = inspect.signature(declaration).parameters
        parameters = [signature.parameters["A"], *(declared[name] for name in DECLARED)]
        function.__signature__ = signature.replace(parameters=parameters)
        function.__annotations__ |= {name: declared[name].annotation for name in DECLARED}
        function.__kwdefaults__ = {name: option.default for name, option in DECLARED.items()}
        # Python run with -OO keeps no docstrings.
        if function.__doc__:
            start, rest = inspect.cleandoc(function.__doc__).split("\n\nReturns:")
            function.__doc__ = f"{start}\n{_help_on_options()}\n\nReturns:{rest}"
        return function

    return decorate
