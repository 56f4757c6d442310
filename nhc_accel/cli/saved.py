"""What `report` and `predict` do with a saved result."""

import sys
from argparse import Namespace

from nhc_accel.cli import reading
from nhc_accel.cli.commands import finish, flags_of, printed_warnings, transform_of
from nhc_accel.cli.outputs import check_output
from nhc_accel.result.description import SCREEN_LINES
from nhc_accel.result.hierarchy import Hierarchy, load
from nhc_accel.result.wording import counted
from nhc_accel.support.files import atomic_write, csv_text, refuse_to_overwrite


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
    shown = flags_of(arguments, "timeline node_table figures")
    finish(result, arguments, notes, explanation=explanation, **shown)
    return 0


def predict(arguments: Namespace) -> int:
    if arguments.out is not None:
        refuse_to_overwrite(arguments.out, arguments.force)
    options = flags_of(arguments, "backend device metadata metadata_id")
    with printed_warnings():
        result = _result(arguments)
        fitted = {"nodes": result.nodes} if arguments.other_nodes == "drop" else {}
        networks = reading.read(arguments, **fitted)
        if transform := transform_of(result.options):
            networks = transform(networks)
        table = result.assign(networks, **options).rename(index=csv_text)
        said = f"Of {counted(len(table), 'network')}, {table['is_novel'].sum():,} look novel."
        if arguments.replication:
            said += f"\n{result.replication(networks, **options)!r}"
    text = table.to_csv(float_format="%.6g", lineterminator="\n")
    if arguments.out is None:
        sys.stdout.write(text)
    else:
        with atomic_write(arguments.out, text=True) as file:
            file.write(text)
    print(said, file=sys.stderr)
    return 0
