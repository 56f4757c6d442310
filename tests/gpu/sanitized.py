"""A stand-in for CuPy's RawKernel that builds the source with g++ and runs it under shim.h."""

import platform
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np

SHIM = Path(__file__).with_name("shim.h")


class KernelError(Exception):
    pass


def as_cupy_passes(argument):
    """The type code and bytes of an argument. Strides are ignored, as by a raw kernel."""
    if isinstance(argument, np.ndarray):
        return f"{argument.dtype.str[1:]}*", argument.tobytes(order="A")
    scalar = np.asarray(argument)
    return scalar.dtype.str[1:], scalar.tobytes()


def sanitized_cupy(folder, sanitizers, edit=lambda source: source):
    """`edit` changes the source, to show that a planted fault is caught."""

    def raw_kernel(code, name, options):
        program = f"kernel{len(list(folder.glob('kernel*.cpp')))}"
        main = f"int main(int, char** argv) {{ return launch({name}, argv); }}"
        (folder / f"{program}.cpp").write_text(f'#include "{SHIM}"\n{edit(code)}\n{main}')
        flags = [f"-fsanitize={sanitizers}", "-fno-sanitize-recover=all"] if sanitizers else []
        build = ["g++", "-std=c++20", "-O1", "-pthread", *flags, f"{program}.cpp", "-o", program]
        subprocess.run(build, cwd=folder, check=True)
        return lambda *call: launch(program, *call)

    def launch(program, grid, block, arguments):
        (blocks,), (width, height) = grid, (*block, 1)[:2]
        codes, contents = zip(*map(as_cupy_passes, arguments), strict=True)
        for position, content in enumerate(contents):
            (folder / str(position)).write_bytes(content)
        command = [f"./{program}", str(blocks), str(width), str(height), "".join(codes)]
        if sanitizers:
            # GCC 12's sanitizers do not cope with the widest address-space randomisation.
            command = ["setarch", platform.machine(), "-R", *command]
        environment = {"TSAN_OPTIONS": "halt_on_error=1", "PATH": "/usr/bin:/bin"}
        done = subprocess.run(
            command, cwd=folder, env=environment, capture_output=True, text=True, timeout=200
        )
        if done.returncode:
            raise KernelError(done.stderr[:2000])
        for position, argument in enumerate(arguments):
            if isinstance(argument, np.ndarray) and argument.flags.writeable:
                argument.flat = np.fromfile(folder / str(position), argument.dtype)

    return SimpleNamespace(RawKernel=raw_kernel, ascontiguousarray=np.ascontiguousarray)
