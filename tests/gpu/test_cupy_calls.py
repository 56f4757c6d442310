"""Holds every CuPy call in the package against the installed CuPy."""

import ast
import functools
import inspect
import re

import array_api_compat.cupy as xp
import cupy
import pytest

import nhc_accel
from tests.helpers import ROOT, random_networks

ROOTS = {"cupy": cupy, "xp": xp}


def uses(source):
    """Each `cupy.a.b` or `xp.a.b` in the source: its root, its path, and its call if any."""
    tree = ast.parse(source)
    calls = {id(node.func): node for node in ast.walk(tree) if isinstance(node, ast.Call)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            match = re.fullmatch(r"(?:[\w.]+\.(?=xp))?(cupy|xp)\.([\w.]+)", ast.unparse(node))
            if match:
                yield match[1], match[2], calls.get(id(node))


def signature_of(target):
    """From Python, or from the line that Cython puts at the top of a docstring."""
    if isinstance(target, cupy.ufunc):
        return inspect.signature(eval(f"lambda {', '.join('ab'[: target.nin])}, /: None"))
    try:
        return inspect.signature(target)
    except ValueError:
        listed = re.match(r"[\w.]+\((.*)\)", target.__doc__)[1]
        untyped = re.sub(r"(^|, )[a-z]+ ", r"\1", listed)
        return inspect.signature(eval(f"lambda {untyped}: None"))


def check(source):
    count = 0
    for root, path, call in uses(source):
        target = functools.reduce(getattr, path.split("."), ROOTS[root])
        if call is not None:
            signature_of(target).bind(*call.args, **{k.arg: k.value for k in call.keywords})
            count += 1
    return count


def test_every_call_exists_and_binds():
    assert sum(check(path.read_text("utf-8")) for path in (ROOT / "nhc_accel").rglob("*.py")) > 150


@pytest.mark.parametrize("call", ["cupy.nope(x)", "xp.take(x, i, dim=0)", "cupy.RawModule(text=s)"])
def test_the_check_can_fail(call):
    with pytest.raises((AttributeError, TypeError)):
        check(call)


def test_methods_of_cupys_objects():
    signature_of(cupy.RawModule.get_function).bind("module", "name")
    signature_of(cupy.RawKernel.__call__).bind("kernel", "grid", "block", "arguments")
    for owner, names in {
        cupy.ndarray: "get device mT T __matmul__ __setitem__",
        cupy.cuda.Device: "id synchronize __enter__ __exit__",
        cupy.cuda.MemoryPool: "free_bytes free_all_blocks",
    }.items():
        assert all(hasattr(owner, name) for name in names.split())
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
    assert issubclass(cupy.cuda.runtime.CUDARuntimeError, RuntimeError)


def test_without_a_gpu_the_error_is_clear():
    device = "cuda:99" if cupy.cuda.is_available() else None
    with pytest.raises(nhc_accel.BackendError, match=r"CuPy [\d.]+ found \d CUDA GPU.*nvidia-smi"):
        nhc_accel.fit(random_networks(3, 9), backend="cupy", device=device)
