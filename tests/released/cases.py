"""What is recorded of a release, and the inputs on which its named rules are pinned."""

import dataclasses
import inspect
from collections import ChainMap

import numpy as np

import nhc_accel
from nhc_accel import simulation, study
from nhc_accel.cli.arguments import build_parser

MODULES = {
    "plots": "plot_tree plot_distances plot_timeline plot_chords plot_map plot_difference",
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
            own = [x for x in owner.__mro__ if x.__module__.startswith("nhc_accel")]
            members = {field.name: None for field in fields} | ChainMap(*map(vars, own))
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


def weighted_groups(kind, sizes, seed, n=24):
    """Groups of "counts", "directed" counts, "signed" weights or "correlations"."""
    generator, truth = np.random.default_rng(seed), np.repeat(range(len(sizes)), sizes)
    if kind == "correlations":
        mixing = generator.normal(size=(len(sizes), n, 4))[truth] + generator.normal(size=(n, 4))
        series = mixing @ generator.normal(size=(len(truth), 4, 120))
        return np.array([np.corrcoef(x + generator.normal(size=x.shape)) for x in series])
    logs = generator.normal(size=(n, n)) + 0.3 * generator.normal(size=(len(sizes), n, n))[truth]
    logs += generator.normal(0, 0.15, (len(truth), n, 1))
    noise = generator.normal(0, 0.3, logs.shape)
    W = logs + noise if kind == "signed" else generator.poisson(6 * np.exp(logs))
    W = W * ~np.eye(n, dtype=bool)
    return W if kind == "directed" else W + W.mT


def pinned_gap_fits():
    gap = {"stop": "gap"}
    for name, A, options in pinned_fits():
        if options == {"stop": "spike"}:
            yield name.replace("spike", "gap"), A, gap
    A = simulation.individuals("nodes", n=60, cluster_size=12).adjacency
    yield "individuals", A, gap
    yield "unrefined", A, gap | {"refine": False}
    yield "directed 0/1", (weighted_groups("directed", [9, 7], 5) > 6).astype(np.uint8), gap
    many = simulation.simulate(n=50, cluster_size=60).adjacency
    for stop in ("gap", "trace", "spike", "robust"):
        yield f"sampled {stop}", many, {"stop": stop, "sample_size": 64}
    for seed, kind in enumerate(("counts", "directed", "signed", "correlations")):
        yield f"{kind}, few groups", weighted_groups(kind, [14, 9, 6], seed), gap
        yield f"{kind}, many groups", weighted_groups(kind, [3] * 12, seed), gap
        yield f"{kind}, sampled", weighted_groups(kind, [70, 50], seed), gap | {"sample_size": 40}
    yield "smoothed counts", weighted_groups("counts", [8, 8], 9), gap | {"smoother": "nbs"}


def outline(result):
    return {
        "paths": result.paths,
        "nodes": {path: [x.test, x.stop_reason] for path, x in result.tree.items()},
        "log_p": [x.log_p_value for x in result.tree.values() if x.test],
    }


def pinned_survey_fits():
    for name, A, options in pinned_gap_fits():
        if options == {"stop": "gap"}:
            yield f"survey: {name}", A, {"stop": "survey"}
