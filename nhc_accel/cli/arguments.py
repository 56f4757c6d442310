"""The commands and their flags."""

import argparse
from pathlib import Path
from typing import Any

from nhc_accel._version import __version__
from nhc_accel.backends.selection import BACKENDS
from nhc_accel.cli import commands, comparing, saved
from nhc_accel.cli.doctor import REPORT, doctor
from nhc_accel.method.splits import SPLITS
from nhc_accel.options import DECLARED, SMOOTHERS
from nhc_accel.readers.choices import KINDS, MISSING_RULES, NEGATIVE_RULES, TRIANGLES
from nhc_accel.result.novelty import FALSE_ALARM_RATE
from nhc_accel.rows.preparation import WEIGHTS
from nhc_accel.rules import RULES

# How the flag of each option of `fit` is parsed. --directed is among the flags for reading.
_PARSING: dict[str, dict[str, Any]] = {
    "stop": {"choices": list(RULES)},
    "split": {"choices": SPLITS},
    "alpha": {"type": float},
    "smoother": {"choices": (*SMOOTHERS, "none")},
    "refine": {"action": argparse.BooleanOptionalAction},
    "n_clusters": {"type": int, "metavar": "K"},
    "weights": {"choices": WEIGHTS},
    "keep_scale": {"action": "store_true"},
    "self_loops": {"action": "store_true"},
    "min_cluster_size": {"type": int, "metavar": "N"},
    "max_depth": {"type": int, "metavar": "N"},
    "sample_size": {"type": int, "metavar": "N"},
    "random_state": {"type": int, "metavar": "SEED"},
    "metadata": {"type": Path, "metavar": "TABLE"},
    "metadata_id": {"metavar": "COLUMN"},
    "adjust": {"nargs": "+", "action": "extend", "metavar": "COLUMN"},
    "subjects": {"metavar": "COLUMN"},
    "ordered": {"nargs": "?", "const": True, "metavar": "COLUMN"},
    "backend": {"choices": BACKENDS},
    "device": {},
    "memory_limit": {"metavar": "SIZE"},
    "n_jobs": {"type": int, "metavar": "N"},
    "scheduler": {"metavar": "ADDRESS"},
    "devices": {"nargs": "+", "metavar": "DEVICE"},
}


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="nhc-accel",
        description="Find which networks belong together, and how the groups nest.",
    )
    parser.add_argument("--version", action="version", version=f"nhc-accel {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Any, summary: str) -> argparse.ArgumentParser:
        # An abbreviation that works today would break when a flag is added.
        sub = subparsers.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.set_defaults(run=run)
        return sub

    fit = command("fit", commands.fit, "cluster the networks in a file or folder")
    _add_input(fit)
    _add_output(fit, required=True)
    weights = fit.add_argument_group("weights").add_mutually_exclusive_group()
    add = weights.add_argument
    add("--quantile", type=float, metavar="TAU", help="keep pairs above each network's quantile")
    add("--threshold", type=float, metavar="W", help="keep pairs above this weight")
    add("--density", type=float, metavar="SHARE", help="keep this share of pairs, the heaviest")
    add("--rank", action="store_true", help="replace weights by their ranks")
    _add_method(fit)
    known = fit.add_argument_group("what you know (columns of --metadata)")
    _add_options(known, "adjust subjects ordered")
    add = _add_meaning(fit)
    add(
        "--stability",
        type=int,
        nargs="?",
        const=50,
        metavar="RUNS",
        help="refit on subsamples; default: 50",
    )
    _add_options(fit.add_argument_group("several workers"), "scheduler devices")

    _add_compare(
        command("compare", comparing.compare, "test which connections differ with a column")
    )

    report = command("report", saved.report, "write a saved result's files, at any level")
    _add_result(report)
    _add_output(report, required=True)
    _add_meaning(report)

    why = command("why", saved.why, "name the nodes and pairs that make a fitted network unusual")
    _add_result(why)
    add = why.add_argument
    add("networks", nargs="+", metavar="NETWORK", help="by name; for new ones, use predict --why")
    add("--node-table", type=Path, metavar="TABLE", help="the nodes' names")
    why.set_defaults(level=None)

    predict = command("predict", saved.predict, "assign new networks to a saved result's clusters")
    _add_result(predict)
    _add_input(predict)
    add = _add_tables(predict)
    add("--replication", action="store_true", help="say how well the clusters come back too")
    add(
        "--false-alarm-rate",
        type=float,
        default=FALSE_ALARM_RATE,
        metavar="SHARE",
        help=f"of like networks that are called novel; default: {FALSE_ALARM_RATE}",
    )
    add(
        "--ordered",
        type=_column,
        nargs="?",
        const=True,
        metavar="COLUMN",
        help="of the new networks' times, unless their names are dates; none: another series",
    )
    add("--subjects", metavar="COLUMN", help="of the new networks' subjects, for --replication")
    add("--why", action="store_true", help="add the most unusual nodes and pairs of novel networks")
    add("--out", type=Path, metavar="FILE.csv", help="default: standard output")
    add("--force", action="store_true", help="overwrite FILE.csv")
    _add_options(predict, "backend device")

    _add_input(command("inspect", commands.inspect, "say what would be read, and do no more"))

    scan = command(
        "scan", commands.scan, "report the number of clusters at each quantile, for both splits"
    )
    _add_input(scan)
    scan.add_argument(
        "--quantiles", type=float, nargs="+", metavar="TAU", help="default: 0.2, 0.25, ..., 0.8"
    )
    _add_method(scan)
    # Without --split, a scan tries both.
    scan.set_defaults(split=None)

    demo = command("demo", commands.demo, "cluster a simulated population")
    _add_output(demo, required=False)
    _add_method(demo)

    add = command("sweep", commands.sweep, "run or resume a grid of simulations").add_argument
    add("config", type=Path, metavar="CONFIG.toml")
    add("--out", type=Path, required=True, metavar="DIR", help="folder for the rows and panels")
    add("--workers", type=int, metavar="N", help="local processes; default: one for each core")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler instead")
    add("--devices", nargs="+", default=[], metavar="DEVICE", help="as in cuda:0 cuda:1")
    add("--retry-failed", action="store_true", help="run again the rows recorded as failed")
    add(
        "--if-changed",
        choices=("refuse", "redo", "keep"),
        default="refuse",
        help="for rows of code since edited",
    )
    names: dict[str, Any] = {"nargs": "+", "action": "extend", "default": [], "metavar": "NAME"}
    add("--redo", **names, help="run these methods or designs again")
    add("--drop", **names, help="forget these methods' rows")
    figures: dict[str, Any] = names | {"metavar": "MEASURE"}
    add("--figures", **figures, help="draw these, such as splits or nmi, as figure-MEASURE.pdf")
    add("--quiet", action="store_true", help="show no progress bar")

    summary = "list back ends and devices, check their kernels, and time a fit"
    add = command("doctor", doctor, summary).add_argument
    add("--full", action="store_true", help="run every device path beside NumPy; takes minutes")
    add("--out", type=Path, metavar="FILE", help=f"where --full writes; default: {REPORT}")
    add("--force", action="store_true", help="replace that file")
    add("--backend", choices=("cupy", "torch"), help="the only one for --full; default: both")
    add("--device", help="the one for --full; default: cuda:0")
    return parser


def _add_compare(parser: argparse.ArgumentParser) -> None:
    _add_input(parser)
    _add_output(parser, required=True, files="edges.csv, subnetworks.csv and report.html")
    test = parser.add_argument_group("the test (columns are of --metadata)")
    add = test.add_argument
    add(
        "--by",
        required=True,
        metavar="COLUMN",
        help="groups, or a quantity as in dose:quantity; not a fit's clusters",
    )
    _add_options(test, "metadata metadata_id adjust")
    add("--subjects", **_PARSING["subjects"], help="which networks are of one subject")
    add("--ordered", **_PARSING["ordered"], help="the networks are a series, with these times")
    add("--permutations", type=int, default=4999, metavar="N", help="default: 4999")
    add("--threshold", type=float, metavar="T", help="the least t or F in a subnetwork")
    add("--random-state", **_PARSING["random_state"], default=0, help="of the permutations")
    _add_options(test, "weights keep_scale self_loops")
    add("--node-table", type=Path, metavar="TABLE", help="the nodes' names and groups")
    add("--figures", action="store_true", help="save the picture in DIR/figures, as SVG and PDF")
    _add_resources(parser)


def _column(text: str) -> str | bool:
    return False if text.lower() == "none" else text


def _pick(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _condition(text: str) -> tuple[str, str]:
    column, sign, value = text.partition("=")
    if not sign:
        raise argparse.ArgumentTypeError(f"write it as COLUMN=VALUE; got {text!r}")
    return column, value


def _add_result(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", type=Path, metavar="RESULT", help="a result.npz, or its folder")


def _add_tables(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("what the clusters mean")
    group.add_argument(
        "--level", type=int, metavar="K", help="cut the tree into this many clusters"
    )
    _add_options(group, "metadata metadata_id")
    return group.add_argument


def _add_meaning(parser: argparse.ArgumentParser) -> Any:
    add = _add_tables(parser)
    add("--metadata-subject", metavar="COLUMN", help="which networks are of one subject")
    add("--node-table", type=Path, metavar="TABLE", help="the nodes' names and groups")
    add("--timeline", action=argparse.BooleanOptionalAction, help="default: for a series")
    add(
        "--no-networks",
        dest="networks",
        action="store_false",
        help="write files to share: with no single network, name or value of the table",
    )
    add("--covariate", metavar="COLUMN", help="of --metadata, to draw above the timeline")
    add("--event", action="append", metavar="WHEN=TEXT", help="a mark on the timeline; may repeat")
    add("--figures", action="store_true", help="save the pictures in DIR/figures, as SVG and PDF")
    return add


def _add_input(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "input",
        nargs="+",
        metavar="INPUT",
        help="a file with all the networks, or folders, patterns or files with one each",
    )
    add = parser.add_argument_group("recordings").add_argument
    add("--time-series", action="store_true", help="correlate the columns of time x channel tables")
    add("--time-axis", choices=("rows", "columns"), help="columns, if each row is a channel")
    add("--window", type=int, metavar="SAMPLES", help="a network for each window of this length")
    add("--step", type=int, metavar="SAMPLES", help="between windows; default: their length")
    add = parser.add_argument_group("reading (needed only where the input is unclear)").add_argument
    switch = argparse.BooleanOptionalAction
    add(
        "--source",
        action="append",
        metavar="COLUMN",
        help="the edges' start, by name or position; may repeat",
    )
    add("--target", action="append", metavar="COLUMN", help="the edges' other end, likewise")
    add(
        "--network",
        type=_column,
        action="append",
        metavar="COLUMN",
        help="which network a row is of; repeat to combine; or none",
    )
    add(
        "--weight",
        type=_column,
        action="append",
        metavar="COLUMN",
        help="the weights' column, or a graph's attribute; or none",
    )
    add(
        "--where",
        type=_condition,
        action="append",
        metavar="COLUMN=VALUE",
        help="read only these rows; != leaves them out",
    )
    add("--period", metavar="LENGTH", help="gather events into networks: 15min, 1h, 1D, 1W, 1M, 1Y")
    add(
        "--time",
        type=_column,
        metavar="COLUMN",
        help="when each event happened, or a recording's clock",
    )
    add(
        "--timezone",
        default="UTC",
        metavar="NAME",
        help="the clock that cuts periods; default: UTC",
    )
    add(
        "--empty-periods",
        choices=("skip", "keep"),
        default="skip",
        help="those with no event; default: skip",
    )
    add("--triangle", choices=TRIANGLES, help="the order of the entries in flattened rows")
    add("--kind", choices=KINDS, help="what each file holds; wide is a column for each network")
    add("--header", action=switch, help="whether the first row holds names")
    add("--directed", action=switch, help="keep directions as given, or add the two")
    add("--bipartite", action=switch, help="whether sources and targets are different nodes")
    add("--nodes", type=Path, metavar="FILE", help="all node names in order, one on each line")
    add("--column-nodes", type=Path, metavar="FILE", help="the same for bipartite columns")
    add(
        "--missing",
        choices=MISSING_RULES,
        default="error",
        help="for NaN and unreadable weights",
    )
    add(
        "--negative", choices=(*NEGATIVE_RULES, "keep"), default="keep", help="for negative weights"
    )
    add(
        "--drop-nodes",
        nargs="+",
        action="extend",
        default=[],
        metavar="NODE",
        help="leave these out",
    )
    add(
        "--other-nodes",
        choices=("error", "drop"),
        default="error",
        help="for nodes that --nodes or --column-nodes lack; in predict, those that the fit lacks",
    )
    add("--pick", type=_pick, metavar="K", help="along an extra axis: a position, sum or mean")
    add("--encoding", metavar="NAME", help="of text files, such as cp1251")
    add("--separator", metavar="CHARACTER", help="between cells: a character, tab or space")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--key", metavar="NAME", help="a variable, a sheet, or a path such as group/name")
    add("--network-axis", choices=("first", "last"), help="for a stack with m = n")


def _add_output(
    parser: argparse.ArgumentParser,
    *,
    required: bool,
    files: str = "labels.csv, result.npz and report.html",
) -> None:
    add = parser.add_argument
    add("--out", type=Path, required=required, metavar="DIR", help=f"folder for {files}")
    add("--force", action="store_true", help="overwrite an earlier run in DIR")


def _add_options(group: Any, names: str) -> None:
    """Flags for these options of `fit`, with their declared default and help."""
    for name in names.split():
        option = DECLARED[name]
        flag = "--" + name.replace("_", "-")
        summary = option.metadata["summary"]
        if option.default is not None and option.default is not False and "default" not in summary:
            summary += f"; default: {option.default}"
        # argparse takes a percent sign for a placeholder.
        summary = summary.replace("%", "%%")
        group.add_argument(flag, default=option.default, help=summary, **_PARSING[name])


def _add_method(parser: argparse.ArgumentParser) -> None:
    _add_options(parser.add_argument_group("method"), commands.METHOD_OPTIONS)
    _add_resources(parser)


def _add_resources(parser: argparse.ArgumentParser) -> None:
    resources = parser.add_argument_group("resources")
    _add_options(resources, commands.RESOURCE_OPTIONS)
    resources.add_argument("--quiet", action="store_true", help="show no progress bars")
