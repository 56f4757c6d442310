"""The layers, the light import, and the documents."""

import ast
import graphlib
import re

import pytest

import nhc_accel
from tests.helpers import ROOT, run_python

# From the top. A part may import from those after it, and from no others.
LAYERS = [
    *("__init__", "__main__", "cli", "report", "study", "plots", "estimator", "warming"),
    *("sweeps", "baselines", "comparison", "fitting", "result", "design"),
    *("tables", "transforms", "time_series"),
    *("simulation", "metrics", "rules", "rows", "readers", "options", "method"),
    *("kernels", "backends", "compat", "support", "constants", "_version"),
]
HIERARCHY = "nhc_accel.result.hierarchy"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


SOURCES = {module_name(path): path for path in (ROOT / "nhc_accel").rglob("*.py")}


def imports_of(module):
    for node in ast.walk(ast.parse(SOURCES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield whole if whole in SOURCES else node.module


def is_only_for_types(module, imported):
    """Whether the module imports it, and only under `if TYPE_CHECKING`."""

    def times_imported(node):
        return sum(getattr(x, "module", None) == imported for x in ast.walk(node))

    tree = ast.parse(SOURCES[module].read_text(encoding="utf-8"))
    blocks = [
        x for x in tree.body if isinstance(x, ast.If) and ast.unparse(x.test) == "TYPE_CHECKING"
    ]
    return 0 < times_imported(tree) == sum(map(times_imported, blocks))


def layer(module):
    return LAYERS.index([*module.split("."), "__init__"][1])


def test_imports_point_down_and_form_no_cycle():
    graph = {module: {x for x in imports_of(module) if x in SOURCES} for module in SOURCES}
    # Only the type checker follows this one, to check the calls of `Backend.kernels`.
    graph["nhc_accel.backends.backend"].remove("nhc_accel.kernels")
    # The modules that read from a result name its class in their annotations, and nowhere else.
    for module in graph:
        if module.startswith("nhc_accel.result.") and is_only_for_types(module, HIERARCHY):
            graph[module].remove(HIERARCHY)
    assert not [(a, b) for a, imported in graph.items() for b in imported if layer(b) < layer(a)]
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(SOURCES)


def test_only_the_lowest_layers_know_the_array_libraries():
    for module, path in SOURCES.items():
        if layer(module) < LAYERS.index("kernels"):
            assert not {"torch", "cupy", "triton", "numba"} & set(imports_of(module)), module
        if LAYERS.index("fitting") <= layer(module) < LAYERS.index("kernels"):
            assert not re.search(
                r"(backend|chosen|where|kernels)\.name [=!]=", path.read_text(encoding="utf-8")
            ), module


def test_the_mathematics_never_asks_where_it_runs():
    """The exceptions ask `for_matrix` where a small block belongs, or finish on the host."""
    questions = {"on_host", "on_cuda", "is_on_host", "resident", "kernel_set", "device"}
    asked = set()
    for module, path in SOURCES.items():
        if LAYERS[layer(module)] in ("method", "rules", "design"):
            nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            used = [x for x in nodes if isinstance(x, ast.Attribute | ast.Name)]
            words = {x.id for x in used if isinstance(x, ast.Name)} & questions
            words |= {x.attr for x in used if isinstance(x, ast.Attribute)}
            place = re.sub(r"(rules\.gap)\..*", r"\1", module.removeprefix("nhc_accel."))
            asked |= {(place, word) for word in words & {*questions, "host", "for_matrix"}}
    assert asked == {
        ("method.clusters", "for_matrix"),
        ("method.eigen", "for_matrix"),
        ("rules.population", "for_matrix"),
        ("rules.clustering", "for_matrix"),
        ("design.exact", "host"),
        ("rules.spike", "host"),
    }


def test_rules_know_nothing_of_sparsity_samples_series_or_nuisances():
    words = {"is_sparse", "sample_size", "series", "subjects", "nuisances", "covariates", "store"}
    for module, path in SOURCES.items():
        if LAYERS[layer(module)] in ("method", "rules"):
            nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            assert not words & {x.attr for x in nodes if isinstance(x, ast.Attribute)}, module


def test_import_is_light():
    loaded = run_python("-c", "import sys, nhc_accel; print(*sys.modules)").split()
    heavy = {
        "torch",
        "cupy",
        "dask",
        "distributed",
        "pandas",
        "sklearn",
        "matplotlib",
        "numba",
        "scipy",
    }
    assert not heavy & set(loaded)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text("utf-8")], ids=lambda p: p.name
)
@pytest.mark.slow
def test_examples_run(page, tmp_path):
    """A block marked `text` shows what the examples print."""
    text = page.read_text(encoding="utf-8")
    blocks, shown = (re.findall(rf"```{x}\n(.*?)```", text, re.DOTALL) for x in ("python", "text"))
    (tmp_path / "example.py").write_text("\n".join([*blocks, "print('ran')"]), encoding="utf-8")
    printed = run_python("example.py", cwd=tmp_path, env={"MPLBACKEND": "Agg", "PYTHONUTF8": "1"})
    assert printed.endswith("ran\n")
    assert not [block for block in shown if block not in printed]
    if page.name == "tutorial.md":
        (command,) = re.findall(r"^nhc-accel (.*)", text, re.MULTILINE)
        assert "Wrote labels.csv" in run_python("-m", "nhc_accel", *command.split(), cwd=tmp_path)


def test_links_resolve():
    for page in [*PAGES, ROOT / "examples" / "README.md"]:
        for link, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text("utf-8")):
            target = page.parent / link if link else page
            assert target.exists(), f"{page.name}: {link}"
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
                assert anchor in anchors, f"{page.name}: {link}#{anchor}"


def test_the_reference_names_everything():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    words = set(re.findall(r"[\w-]+", reference))
    assert all(getattr(nhc_accel, name) for name in nhc_accel.__all__)
    assert not set(nhc_accel.__all__) - words
