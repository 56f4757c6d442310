"""Each public function explains its arguments, and has an example that runs."""

import doctest
import inspect
import re

import numpy as np
import pytest
from matplotlib import pyplot

import nhc_accel
from tests.released.cases import public_objects

CLASSES = ("Hierarchy", "NetworkHierarchicalClustering", "sweeps.SweepResult")
"""Those whose methods count."""
INTERNAL = ("Hierarchy.amended", "sweeps.SweepResult.checked_measure")


def public_functions():
    found = public_objects() | {"plots.plot_subnetworks": nhc_accel.plots.plot_subnetworks}

    def counts(name):
        owner = name.rpartition(".")[0]
        return name not in INTERNAL and (owner in CLASSES or not inspect.isclass(found.get(owner)))

    return {name: item for name, item in found.items() if inspect.isfunction(item) and counts(name)}


FUNCTIONS = public_functions()


def docstring(name):
    return inspect.cleandoc(FUNCTIONS[name].__doc__ or "")


def marked_if_slow(name):
    starts_a_sweep = re.search(r"\b(run_)?sweep\(", docstring(name))
    return pytest.param(name, marks=[pytest.mark.slow] if starts_a_sweep else [])


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_arguments_are_explained_and_there_is_an_example(name):
    text = docstring(name)
    arguments = text.partition("\nArgs:\n")[2].partition("\n\n")[0]
    entries = re.findall(r"^    (\w[\w, ]*):", arguments, re.MULTILINE)
    explained = {word for entry in entries for word in entry.split(", ")}
    assert explained == set(inspect.signature(FUNCTIONS[name]).parameters) - {"self"}
    assert "\nExample:\n    >>> " in text


@pytest.mark.parametrize("name", [marked_if_slow(name) for name in FUNCTIONS])
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"nhc_accel": nhc_accel, "np": np}
    example = doctest.DocTestParser().get_doctest(docstring(name), names, name, None, 0)
    try:
        failed, tried = doctest.DocTestRunner(verbose=False).run(example)
    finally:
        pyplot.close("all")
    assert tried > failed == 0
