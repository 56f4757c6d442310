"""What `compare` does."""

import warnings
from argparse import Namespace

from nhc_accel.backends import select_backend
from nhc_accel.cli import reading
from nhc_accel.cli.commands import RESOURCE_OPTIONS, flags_of, knowledge, printed_warnings
from nhc_accel.cli.outputs import check_output, csv_of, replacing_together
from nhc_accel.readers.networks import InputWarning

OUTPUTS = ("edges.csv", "subnetworks.csv", "report.html")
_OPTIONS = "by permutations threshold weights keep_scale self_loops directed random_state"


def compare(arguments: Namespace) -> int:
    from nhc_accel.comparison.api import compare
    from nhc_accel.report import write_report
    from nhc_accel.tables.node_table import described_nodes

    check_output(arguments.out, arguments.force, OUTPUTS)
    # A missing GPU, or a node table that does not fit, should be reported before the work.
    select_backend(arguments.backend, arguments.device, n_jobs=arguments.n_jobs)
    with printed_warnings() as printed:
        networks = reading.read(arguments)
        print(reading.summary(networks), flush=True)
        if arguments.node_table:
            described_nodes(
                arguments.node_table, networks.nodes, networks.columns or networks.nodes
            )
        options = flags_of(arguments, f"{_OPTIONS} {RESOURCE_OPTIONS}")
        known = knowledge(arguments, names_a_column=True)
        found = compare(networks, **options, **known, progress=not arguments.quiet)
        for note in found.notes:
            warnings.warn(note, InputWarning, stacklevel=1)
    print(found)

    with (
        printed_warnings(printed),
        replacing_together(arguments.out, arguments.force, OUTPUTS) as staging,
    ):
        csv_of(found.edges, staging / "edges.csv", index=False)
        csv_of(found.subnetworks.drop(columns="pairs"), staging / "subnetworks.csv")
        write_report(
            found,
            staging / "report.html",
            node_table=arguments.node_table,
            figures=arguments.out / "figures" if arguments.figures else None,
            overwrite=arguments.force,
        )
    print(f"Wrote {', '.join(OUTPUTS)} to {arguments.out}")
    print(
        "They hold differences between groups, and no table. The report's notes can name networks."
    )
    return 0
