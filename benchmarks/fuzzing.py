"""The FCIDUMP reader on mutated files, with its kernel under AddressSanitizer. Needs GCC on Linux."""

from __future__ import annotations

import gzip
import os
import random
import shutil
import subprocess
import sys
import sysconfig
import time
from collections import Counter

from .harness import RESULTS, ROOT

SECONDS = 600
WORDS = [
    b"&FCI",
    b"&END",
    b"/",
    b"$",
    b"=",
    b",",
    b"*",
    b"!",
    b"(",
    b")",
    b"'",
    b"\n",
    b"\r",
    b"\0",
    b"\xff\xfe",
    b" 0 ",
]
WORDS += [b"NORB", b"ORBSYM", b"ISYM", b"MS2", b"D", b"E", b"+", b"-", b".", b"nan", b"9" * 40, b"1-" * 50, b" " * 200]
SMALL = b"&FCI NORB=2,NELEC=2,ORBSYM=1,2 /\n.7 1 1 1 1\n2D-1 2 1 2 1\n.6 2 2 1 1\n.7 2 2 2 2\n"
SMALL += b"-1 1 1 0 0\n-.5 2 2 0 0\n1 0 0 0 0\n"


def fuzz() -> None:
    """Ten minutes of mutated FCIDUMP files under AddressSanitizer."""
    shutil.rmtree(folder := RESULTS / "fuzz", ignore_errors=True)
    shutil.copytree(ROOT / "icipt2", folder / "icipt2")
    source, module = (
        folder / "fcidump_lines.cpp",
        folder / "icipt2/_kernels" / f"fcidump_lines{sysconfig.get_config_var('EXT_SUFFIX')}",
    )
    directives = "boundscheck=False,wraparound=False,cdivision=True"
    translate = [
        "-m",
        "cython",
        "--cplus",
        "-3",
        "-X",
        directives,
        "-I",
        ROOT / "cython_ext/support",
        ROOT / "cython_ext/fcidump_lines.pyx",
        "-o",
        source,
    ]
    subprocess.run([sys.executable, *translate], check=True)
    flags = ["-shared", "-fPIC", "-O1", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    includes = [f"-I{ROOT / 'cython_ext/support'}", f"-I{sysconfig.get_path('include')}"]
    subprocess.run(["g++", "-std=c++17", *flags, *includes, source, "-o", module], check=True)
    runtimes = (
        subprocess.check_output(["g++", f"-print-file-name={name}.so"], text=True).strip()
        for name in ("libasan", "libstdc++")
    )
    environment = {"LD_PRELOAD": " ".join(runtimes), "ASAN_OPTIONS": "detect_leaks=0", "PYTHONMALLOC": "malloc"}
    environment["PYTHONPATH"] = os.pathsep.join([str(folder), str(ROOT)])
    subprocess.run([sys.executable, "-m", "benchmarks.fuzzing"], cwd=folder, env=os.environ | environment, check=True)


def _mutate(content: bytes, choose: random.Random) -> bytes:
    for _ in range(choose.choice([1, 1, 2, 4, 16])):
        at = choose.randrange(1 + min(len(content), choose.choice([80, len(content)])))
        elsewhere = choose.randrange(1 + len(content))
        inserted = choose.choice(
            [choose.choice(WORDS), choose.randbytes(1), b"%d" % choose.randrange(13), content[elsewhere:][:40], b""]
        )
        content = content[:at] + inserted + content[at + choose.choice([0, 0, 1, 1, 5, 50, len(content) // 9]) :]
    return content


def _campaign() -> None:
    """Any exception but a refusal ends it, with the file that caused it left behind."""
    from icipt2 import Icipt2Error
    from icipt2._kernels import fcidump_lines
    from icipt2.files.fcidump import read_fcidump

    assert "fuzz" in fcidump_lines.__file__
    seeds = [SMALL, SMALL, gzip.decompress((ROOT / "inputs/integrals/c2-sto3g.fcidump.gz").read_bytes())]
    choose, path, outcomes, end = (
        random.Random(0),
        RESULTS / "fuzz" / "case",
        Counter[str](),
        time.monotonic() + SECONDS,
    )
    while time.monotonic() < end:
        content = _mutate(choose.choice(seeds), choose)
        path.write_bytes(_mutate(gzip.compress(content, mtime=0), choose) if choose.random() < 0.03 else content)
        try:
            read_fcidump(path, memory=1 << 22)
            outcomes["read"] += 1
        except Icipt2Error:
            outcomes["refused"] += 1
    print(f"No fault in {outcomes.total():,} files: {outcomes['read']:,} read, {outcomes['refused']:,} refused.")


if __name__ == "__main__":
    _campaign()
