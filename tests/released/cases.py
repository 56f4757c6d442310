"""What is recorded of a release, and the inputs on which its named rules are pinned."""

import dataclasses
import inspect

import numpy as np

import nhc_accel
from nhc_accel import simulation, study
from nhc_accel.cli.arguments import build_parser

MODULES = {
    "plots": "plot_tree plot_distances plot_timeline plot_chords",
    "metrics": "nmi ari tree_distances cpcc check_hierarchical",
}


def public_objects():
    found = {name: getattr(nhc_accel, name) for name in nhc_accel.__all__}
    found["study.plot_panel"] = study.plot_panel
    for name, module in list(found.items()):
        if inspect.ismodule(module):
            members = MODULES[name].split() if name in MODULES else module.__all__
            found |= {f"{name}.{member}": getattr(module, member) for member in members}
    for name, owner in list(found.items()):
        if inspect.isclass(owner):
            fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
            members = {field.name: None for field in fields} | vars(owner)
            found |= {f"{name}.{k}": v for k, v in members.items() if not k.startswith("_")}
    return found


def interface():
    """Each public name's parameters as [name, kind, default], and each command's flags."""

    def parameters(item):
        if not (inspect.isfunction(item) or inspect.isclass(item)):
            return []
        if inspect.isclass(item) and (issubclass(item, Exception) or item is nhc_accel.Group):
            return []
        listed = inspect.signature(item).parameters.values()
        return [[p.name, p.kind.name, repr(p.default)] for p in listed]

    commands = build_parser()._subparsers._group_actions[0].choices
    return {
        "names": {name: parameters(item) for name, item in public_objects().items()},
        "flags": {
            f"{name} {flag}": list(action.choices or ())
            for name, command in commands.items()
            for action in command._actions
            for flag in action.option_strings
        },
    }


def pinned_fits():
    for seed, (design, n, size) in enumerate(
        [("graphon", 90, 5), ("sbm", 130, 6), ("nonuniform", 70, 4), ("graphon", 40, 65)]
    ):
        A = simulation.simulate(design, n=n, cluster_size=size, random_state=seed).adjacency
        for stop in ("trace", "spike", "robust"):
            yield f"{seed} {stop}", A, {"stop": stop}
        yield f"{seed} laplacian", A, {"stop": "trace", "split": "laplacian", "refine": True}
        noise = np.random.default_rng(seed).gamma(8.0, size=A.shape)
        yield f"{seed} ranks", nhc_accel.rank_transform(A * noise), {"stop": "robust"}


def outline(result):
    return {
        "paths": result.paths,
        "nodes": {path: [x.test, x.stop_reason] for path, x in result.tree.items()},
        "log_p": [x.log_p_value for x in result.tree.values() if x.test],
    }
