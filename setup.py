"""Builds the native kernel. If that fails the install goes on, and the reason is kept.

The kernel is a plain shared library that ctypes loads. It needs neither Python's headers nor
torch's, so one wheel serves every version of both.
"""

import os
import platform
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext
from setuptools.errors import BaseError, CCompilerError, PlatformError

SOURCES = Path("torchiva/iva/backends/native/src")
FAILURE_NOTE = "build-failure.txt"
FLAGS = [
    "-std=c++17",
    "-O2",  # Python's own -O3 only lengthens the build. A level in CXXFLAGS wins.
    *(flag for flag in os.environ.get("CXXFLAGS", "").split() if flag.startswith("-O")),
    "-g0",
    "-pthread",
    "-ffp-contract=fast",
    "-fno-exceptions",
    "-fno-math-errno",
    "-fno-rtti",
    "-fno-tree-vectorize",
    "-fno-wrapv",
    "-fvisibility=hidden",
]
X86_FLAGS = {"avx512": ["-mavx512f", "-mavx512dq", "-mfma"], "avx2": ["-mavx2", "-mfma"]}


def instruction_sets() -> dict[str, list[str]]:
    """The compiler flags for each build of ``kernel.cpp``."""
    if sys.platform == "darwin":
        # One command may compile for both of Apple's architectures.
        target = os.environ.get("ARCHFLAGS") or sysconfig.get_config_var("CFLAGS") or ""
        if "x86_64" in target or platform.machine() == "x86_64":
            scoped = {
                name: [part for flag in flags for part in ("-Xarch_x86_64", flag)]
                for name, flags in X86_FLAGS.items()
            }
            return {**scoped, "baseline": []}
    return {**(X86_FLAGS if platform.machine() in ("x86_64", "amd64") else {}), "baseline": []}


class BuildKernel(build_ext):
    def get_ext_filename(self, fullname: str) -> str:
        # The second dot keeps import machinery from mistaking the library for a module.
        return os.path.join(*fullname.split(".")) + ".ctypes.so"

    def run(self) -> None:
        self.failure = None
        try:
            super().run()
        except (BaseError, CCompilerError) as error:  # There is no compiler to set up.
            self.failure = error
        note = Path(self.get_ext_fullpath(self.extensions[0].name)).with_name(FAILURE_NOTE)
        note.unlink(missing_ok=True)
        if self.failure:
            self.warn(f"torchiva will run without its native kernel: {self.failure}")
            note.parent.mkdir(parents=True, exist_ok=True)
            note.write_text(" ".join(str(self.failure).split()))

    def build_extension(self, ext: Extension) -> None:
        library = Path(self.get_ext_fullpath(ext.name))
        library.unlink(missing_ok=True)  # A failed build must not ship an older one.
        try:
            self.compile_and_link(library)
        except (BaseError, CCompilerError) as error:
            self.failure = error

    def compile_and_link(self, library: Path) -> None:
        if self.compiler.compiler_type != "unix":
            raise PlatformError("it needs GCC or Clang on Linux or macOS")

        def compile_one(source: str, name: str, flags: list[str]) -> str:
            folder = os.path.join(self.build_temp, name)
            flags = [*FLAGS, *flags, f"-DTORCHIVA_ISA={name}"]
            return self.compiler.compile([str(SOURCES / source)], folder, extra_postargs=flags)[0]

        jobs = [("kernel.cpp", name, flags) for name, flags in instruction_sets().items()]
        jobs += [("cpu.cpp", "baseline", []), ("system.cpp", "baseline", [])]
        # One more than the cores, or the last of three long jobs would run alone on two cores.
        with ThreadPoolExecutor((os.cpu_count() or 1) + 1) as pool:
            objects = list(pool.map(lambda job: compile_one(*job), jobs))
        self.compiler.link_shared_object(
            objects, str(library), libraries=["m"], extra_postargs=["-pthread"], target_lang="c++"
        )


class WheelForAnyPython(bdist_wheel):
    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", super().get_tag()[2]


setup(
    ext_modules=[
        Extension(
            "torchiva.iva.backends.native.kernel",
            sources=sorted(path.as_posix() for path in SOURCES.glob("*.cpp")),
            depends=sorted(path.as_posix() for path in SOURCES.glob("*.h")),
            optional=True,
        )
    ],
    cmdclass={"build_ext": BuildKernel, "bdist_wheel": WheelForAnyPython},
)
