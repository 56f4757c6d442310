"""What `fit`, `scan`, `demo` and `sweep` do."""

import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from nhc_accel.backends import select_backend
from nhc_accel.cli import reading
from nhc_accel.cli.advice import doubts_about_trace
from nhc_accel.cli.outputs import check_output, what_the_files_hold, write_outputs
from nhc_accel.fitting import api as fitting
from nhc_accel.method.splits import SPLITS
from nhc_accel.readers.networks import InputWarning, Networks, few
from nhc_accel.result.description import SCREEN_LINES
from nhc_accel.result.hierarchy import Hierarchy
from nhc_accel.result.sharing import without_networks
from nhc_accel.rows.preparation import Binary
from nhc_accel.rules import RULES
from nhc_accel.simulation import simulate
from nhc_accel.support.checks import one_of
from nhc_accel.support.text import printable_lines
from nhc_accel.transforms import binarize, rank_transform

METHOD_OPTIONS = (
    "stop split alpha smoother refine n_clusters weights keep_scale self_loops min_cluster_size "
    "max_depth sample_size random_state"
)
RESOURCE_OPTIONS = "backend device memory_limit n_jobs"


def flags_of(arguments: Namespace, names: str) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in names.split()}


def _fit_options(arguments: Namespace) -> dict[str, Any]:
    # A missing GPU should be reported before a large file is read.
    if not (getattr(arguments, "scheduler", None) or getattr(arguments, "devices", None)):
        select_backend(arguments.backend, arguments.device, n_jobs=arguments.n_jobs)
    smoother = None if arguments.smoother == "none" else arguments.smoother
    return flags_of(arguments, f"{METHOD_OPTIONS} {RESOURCE_OPTIONS}") | {
        "smoother": smoother,
        "progress": not arguments.quiet,
        "directed": getattr(arguments, "directed", None),
    }


@contextmanager
def printed_warnings(known: Sequence[str] = ()) -> Iterator[list[str]]:
    """Print each warning once, without its line of source, and collect it for the report."""
    seen = list(known)

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.append(str(message))
            print(printable_lines(f"note: {message}"), file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = show
        yield seen


def finish(result: Hierarchy, arguments: Namespace, notes: list[str], **report: Any) -> None:
    if (folder := arguments.out) is not None:
        noted = replace(result, notes=list(dict.fromkeys([*result.notes, *notes])))
        if not getattr(arguments, "networks", True):
            noted = without_networks(noted)
            # The table's values, and the input's name, stay out of the report too.
            kept = ("timeline", "node_table", "figures", "stability")
            report = {name: report[name] for name in kept if name in report}
        with printed_warnings(notes):
            written = write_outputs(noted, folder, arguments.force, **report)
        print(f"Wrote {', '.join(written)} to {folder}")
        print(printable_lines(what_the_files_hold(noted, report.get("explanation"))))


def report_options(arguments: Namespace, result: Hierarchy, explanation: Any) -> dict[str, Any]:
    """The arguments of `write_report` that flags give. A slip in an event must not lose the fit."""
    from nhc_accel.plots.timeline import event_places

    options = flags_of(arguments, "timeline node_table figures")
    if not arguments.networks and (arguments.covariate or arguments.event):
        print("note: --no-networks leaves --covariate and --event out.", file=sys.stderr)
    if arguments.covariate is not None:
        _check_covariate(arguments.covariate, explanation.table)
        options["covariate"] = explanation.table[arguments.covariate]
    for event in arguments.event or ():
        when, _, text = event.partition("=")
        try:
            event_places(result, [when])
        except ValueError as error:
            print(printable_lines(f"note: {error} It was not drawn."), file=sys.stderr)
        else:
            options.setdefault("events", {})[when] = text or when
    return options


def _check_covariate(name: str | None, table: Any) -> None:
    if name is not None and name not in table:
        known = f"its columns are {few(list(table), 12)}" if len(table.columns) else "there is none"
        raise ValueError(f"--covariate names the column {name!r} of --metadata, but {known}.")


def _subject_table(arguments: Namespace, networks: Networks) -> dict[str, Any]:
    """The arguments of `explain`. Without --metadata, the input's own covariates are the table."""
    given = {"on": arguments.metadata_id, "subject": arguments.metadata_subject}
    if arguments.metadata is None and networks.covariates:
        return given | {"table": networks.covariates, "on": "row number"}
    return (
        given
        | {"table": arguments.metadata}
        | flags_of(arguments, "encoding separator decimal key")
    )


def knowledge(arguments: Namespace, *, names_a_column: bool = False) -> dict[str, Any]:
    """The options of `fit` that say what the user knows."""
    known = flags_of(arguments, "adjust subjects ordered")
    table = arguments.metadata
    reading = flags_of(arguments, "encoding separator decimal key")
    names_a_column |= any(value not in (None, True) for value in known.values())
    if table is None or not names_a_column:
        return known
    if any(reading.values()):
        from nhc_accel.readers.records import read_records

        table = read_records(table, **reading).frame
    return known | {"metadata": table, "metadata_id": arguments.metadata_id}


def _check_tables(arguments: Namespace, networks: Networks) -> None:
    """A table that does not fit should be reported before the fit."""
    from nhc_accel.tables.joining import joined
    from nhc_accel.tables.node_table import described_nodes

    table = joined(names=networks.names, **_subject_table(arguments, networks)).table
    _check_covariate(arguments.covariate, table)
    if arguments.node_table:
        described_nodes(arguments.node_table, networks.nodes, networks.columns or networks.nodes)


def _cut(flags: dict[str, Any]) -> dict[str, Any]:
    return {x: flags[x] for x in ("quantile", "threshold", "density") if flags.get(x) is not None}


def transform_of(flags: dict[str, Any]) -> Any:
    """What these flags do to the weights before a fit; None if nothing."""
    if cut := _cut(flags):
        return partial(binarize, **cut)
    return rank_transform if flags.get("rank") else None


def fit(arguments: Namespace) -> int:
    check_output(arguments.out, arguments.force)
    options = _fit_options(arguments)
    if arguments.self_loops and transform_of(vars(arguments)) is not None:
        raise ValueError(
            "--rank, --quantile, --threshold and --density leave the diagonal out. Leave out that "
            "flag or --self-loops."
        )
    if arguments.rank and RULES[arguments.stop].weights is Binary:
        raise ValueError(
            "--rank gives weighted networks, which this rule refuses. Use --stop robust."
        )
    cut = _cut(vars(arguments))
    transform = transform_of(vars(arguments))
    with printed_warnings() as notes:
        networks = reading.read(arguments)
        print(reading.summary(networks), flush=True)
        _check_tables(arguments, networks)
        networks = transform(networks) if transform else networks
        workers = flags_of(arguments, "scheduler devices")
        result = fitting.fit(networks, **workers, **knowledge(arguments), **options)
        result = result if arguments.level is None else result.at(arguments.level)
        # The cautions are printed with the result.
        others = [note for note in result.notes if note not in result.cautions]
        for note in [*others, *doubts_about_trace(result, networks, options)]:
            warnings.warn(note, InputWarning, stacklevel=1)
        source = arguments.input[0] + (" and others" if len(arguments.input) > 1 else "")
        how_read = {"input": source, **cut, **flags_of(arguments, "rank negative")}
        how_read |= flags_of(arguments, "window step") if arguments.window else {}
        result = replace(result, options=how_read | result.options)
        found: dict[str, Any] = {
            "explanation": result.explain(**_subject_table(arguments, networks))
        }
        if arguments.stability:
            repeats = flags_of(arguments, "backend device n_jobs random_state")
            found["stability"] = result.stability(
                networks, runs=arguments.stability, progress=not arguments.quiet, **repeats
            )
    print(result.describe(max_lines=SCREEN_LINES, **found), flush=True)
    if arguments.stability:
        print(f"Stability is from 0 to 1, over {arguments.stability} refits; 0.75 is stable.")
    if said := repr(found["explanation"]):
        print(said, flush=True)
    title = f"Network clusters of {Path(source).name or source}"
    finish(
        result,
        arguments,
        notes,
        title=title,
        **found,
        **report_options(arguments, result, found["explanation"]),
    )
    return 0


def inspect(arguments: Namespace) -> int:
    with printed_warnings():
        print(reading.summary(reading.read(arguments)))
    return 0


def scan(arguments: Namespace) -> int:
    options = _fit_options(arguments)
    splits = [arguments.split] if arguments.split else SPLITS
    with printed_warnings():
        weights = reading.read(arguments)
        print("quantile  mean edges" + "".join(f"{f'K ({split})':>15}" for split in splits))
        for quantile in arguments.quantiles or [step / 20 for step in range(4, 17)]:
            networks = binarize(weights, quantile=quantile)
            distances = None
            counts = ""
            for split in splits:
                options["split"] = split
                result = fitting.fit(networks, distances=distances, **options)
                distances = None if result.options["sample_size"] else result.distances
                counts += f"{result.n_clusters:15}"
            edges = result.summaries[1].mean()  # type: ignore[index]
            print(f"{quantile:8g}  {edges:10.0f}{counts}", flush=True)
    return 0


def demo(arguments: Namespace) -> int:
    check_output(arguments.out, arguments.force)
    options = _fit_options(arguments)
    truth = simulate("graphon", n=150, cluster_size=10, random_state=arguments.random_state)
    print("Simulated 40 networks on 150 nodes: two families of two populations each.\n", flush=True)
    with printed_warnings() as notes:
        result = fitting.fit(truth.adjacency, **options)
    print(result.describe())
    finish(result, arguments, notes, title="Network clusters of a simulated population")
    right = sum(found == true for found, true in zip(result.paths, truth.paths, strict=True))
    print(f"\n{right} of {len(truth.paths)} networks are on their true path.")
    return 0


def sweep(arguments: Namespace) -> int:
    from nhc_accel import study, sweeps

    for measure in arguments.figures:
        one_of("--figures", measure, sweeps.load_config(arguments.config).measures)
    with printed_warnings():
        result = study.sweep(
            arguments.config,
            arguments.out,
            progress=not arguments.quiet,
            **flags_of(arguments, "workers scheduler devices retry_failed if_changed redo drop"),
        )
    print(f"{result.n_rows} rows in {result.folder}: see results.csv, summary.csv and panels-*.png")
    for measure in arguments.figures:
        path = result.folder / f"figure-{re.sub(r'[^A-Za-z0-9_.=-]+', '_', measure)}.pdf"
        study.plot_sweep(result, measure, path, overwrite=True)
        print(f"Wrote {path}")
    if result.n_warned:
        print(f"{result.n_warned} gave a warning; results.csv has the text.", file=sys.stderr)
    if result.n_failed:
        print(
            f"{result.n_failed} failed; the error column of results.csv says why, and "
            "--retry-failed runs them again.",
            file=sys.stderr,
        )
    return 1 if result.n_failed else 0
