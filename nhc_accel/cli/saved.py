"""What `report`, `why` and `predict` do with a saved result."""

import sys
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

from nhc_accel.cli import reading
from nhc_accel.cli.commands import finish, flags_of, printed_warnings, report_options, transform_of
from nhc_accel.cli.outputs import check_output
from nhc_accel.options import Options
from nhc_accel.result.description import SCREEN_LINES
from nhc_accel.result.hierarchy import Hierarchy, load
from nhc_accel.result.new_networks import NewNetworks, prepared_alike
from nhc_accel.result.novelty import assignments
from nhc_accel.result.why import why_of_new
from nhc_accel.result.wording import counted
from nhc_accel.support.checks import share
from nhc_accel.support.files import atomic_write, csv_text, refuse_to_overwrite
from nhc_accel.support.text import printable

_REASONS_SHOWN = 3


def _result(arguments: Namespace) -> Hierarchy:
    path = arguments.result
    result = load(path / "result.npz" if path.is_dir() else path)
    return result if arguments.level is None else result.at(arguments.level)


def report(arguments: Namespace) -> int:
    check_output(arguments.out, arguments.force)
    with printed_warnings() as notes:
        result = _result(arguments)
        explanation = result.explain(
            arguments.metadata, on=arguments.metadata_id, subject=arguments.metadata_subject
        )
    print(result.describe(max_lines=SCREEN_LINES, explanation=explanation))
    if said := repr(explanation):
        print(said)
    shown = report_options(arguments, result, explanation)
    finish(result, arguments, notes, explanation=explanation, **shown)
    return 0


def why(arguments: Namespace) -> int:
    with printed_warnings():
        result = _result(arguments)
        for name in arguments.networks:
            print(f"{printable(name)}\n{result.why(name, node_table=arguments.node_table)!r}")
    return 0


def predict(arguments: Namespace) -> int:
    if arguments.out is not None:
        refuse_to_overwrite(arguments.out, arguments.force)
    options = flags_of(arguments, "backend device metadata metadata_id ordered")
    if arguments.subjects is not None and not arguments.replication:
        raise ValueError("--subjects plays a part only with --replication. Leave it out.")
    with printed_warnings():
        result = _result(arguments)
        if result.columns and arguments.bipartite is None:
            arguments.bipartite = True
        if arguments.other_nodes == "drop":
            networks = reading.read(arguments, nodes=result.nodes, column_nodes=result.columns)
        else:
            networks = reading.read(arguments)
        if transform := transform_of(result.options):
            networks = transform(networks)
        checked = replace(Options.checked(options), subjects=arguments.subjects)
        rate = share("--false-alarm-rate", arguments.false_alarm_rate)
        # With --replication, --ordered may be meant for the cohort's own fit alone.
        series = result.study_design.series
        in_time = not arguments.replication or (series is not None and not series.recordings.any())
        with prepared_alike(result, networks, checked, in_time=in_time) as new:
            table = assignments(new, rate)
            if arguments.why:
                table = table.assign(**_reasons(new, table["is_novel"].to_numpy()))
        said = _summary(table, rate)
        if arguments.replication:
            said += f"\n{result.replication(networks, subjects=arguments.subjects, **options)!r}"
    text = table.rename(index=csv_text).to_csv(float_format="%.6g", lineterminator="\n")
    if arguments.out is None:
        sys.stdout.write(text)
    else:
        with atomic_write(arguments.out, text=True) as file:
            file.write(text)
    print(said, file=sys.stderr)
    return 0


def _reasons(new: NewNetworks, is_novel: np.ndarray) -> dict[str, list[str]]:
    """Two columns of text, which are empty for a network that is not novel."""
    nodes, pairs = [""] * len(is_novel), [""] * len(is_novel)
    novel = np.flatnonzero(is_novel)
    for r, why in zip(novel, why_of_new(new, novel, _REASONS_SHOWN, new.result.axes), strict=True):
        nodes[r] = csv_text(why.nodes_text())
        pairs[r] = csv_text(why.pairs_text())
    return {"unusual_nodes": nodes, "unusual_pairs": pairs}


def _summary(table: Any, rate: float) -> str:
    said = f"Novel: {table['is_novel'].sum():,} of {counted(len(table), 'network')}."
    if "weight_fell" in table:
        said += f" Unusually low in total weight: {table['weight_fell'].sum():,}."
    return f"{said} By chance, {100 * rate:g}% would be."
