"""Builds the kernels: once for any CPU and, on x86-64, once more for AVX2.

ICIPT2_CHECKED=1 turns bounds checks back on. ICIPT2_OPENMP=0 builds for one thread.
"""

import os
import platform
import sys
import tempfile
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

CHECKED = os.environ.get("ICIPT2_CHECKED") == "1"
BUILD = "build/checked" if CHECKED else "build/cython"
IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
COMMON_FLAGS = [
    "-std=c++17",
    "-g0",
    "-fno-math-errno",
    "-fno-wrapv",
    "-fopenmp-simd",
    "-Wno-psabi",
    "-Wno-sign-compare",
]
AVX2_FLAGS = ["-mavx2", "-mfma", "-mbmi", "-mbmi2", "-mpopcnt"]
# (compile, link) flags: GCC and LLVM, then Apple's Clang with libomp.
OPENMP_FLAGS = [(["-fopenmp"], ["-fopenmp"]), (["-Xpreprocessor", "-fopenmp"], ["-lomp"])]
OPENMP_PROBE = "#include <omp.h>\nint main() { return omp_get_max_threads() < 1; }\n"


class BuildKernels(build_ext):
    def build_extensions(self) -> None:
        compile_flags, link_flags = self.openmp_flags()
        for extension in self.extensions:
            extension.extra_compile_args += compile_flags
            extension.extra_link_args += link_flags
        print("Compiling the kernels, which takes about a minute.", file=sys.stderr, flush=True)
        self.parallel = self.parallel or len(self.extensions)
        super().build_extensions()

    def openmp_flags(self) -> tuple[list[str], list[str]]:
        candidates = [] if os.environ.get("ICIPT2_OPENMP") == "0" else OPENMP_FLAGS
        for compile_flags, link_flags in candidates:
            with tempfile.TemporaryDirectory() as folder:
                source = Path(folder, "probe.cpp")
                source.write_text(OPENMP_PROBE)
                try:
                    objects = self.compiler.compile([str(source)], folder, extra_postargs=compile_flags)
                    self.compiler.link_executable(objects, "probe", folder, extra_postargs=link_flags)
                except (CompileError, LinkError):
                    continue
            return compile_flags, link_flags
        print("warning: no OpenMP in this compiler; icipt2 will run on one thread", file=sys.stderr)
        return [], []


def module(name: str, flags: list[str]) -> Extension:
    return Extension(
        f"icipt2._kernels.{name}",
        [f"cython_ext/{name}.pyx"],
        include_dirs=["cython_ext/support"],
        depends=sorted(map(str, Path("cython_ext/support").glob("*.h"))),
        language="c++",
        define_macros=[("_GLIBCXX_ASSERTIONS", "1")] if CHECKED else [],
        extra_compile_args=COMMON_FLAGS + flags,
    )


# The longest come first. Optimizing takes most of the time, so it goes where the time of a run goes: on x86-64 the
# portable build serves only CPUs from before 2013. `views` is Cython's own support code, which the others share.
levels = {"avx2": ["-O3", *AVX2_FLAGS], "portable": ["-O1"]} if IS_X86 else {"portable": ["-O3"]}
levels |= {"fcidump_lines": ["-O2"], "fock": ["-O2"], "jacobi": ["-O3"]}
extensions = [module(name, flags) for name, flags in levels.items()]
extensions.append(Extension("icipt2._kernels.views", ["views.c"], extra_compile_args=["-O1", "-g0"]))

setup(
    cmdclass={"build_ext": BuildKernels},
    ext_modules=cythonize(
        extensions,
        build_dir=BUILD,
        shared_utility_qualified_name="icipt2._kernels.views",
        include_path=["cython_ext/support"],
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "initializedcheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
            "auto_pickle": False,
            "binding": False,
        },
    ),
)
