"""Compiles the device's kernels with NVRTC, which needs no toolkit, and keeps them on disk.

There is a program for each number of microphones. ``n_mics=None`` stands for that of the
regressions, which take any number of channels.
"""

import hashlib
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from ....base.atomic import write_atomically

SOURCES = Path(__file__).with_name("src")
SHARED_SOURCES = Path(__file__).parents[1] / "native" / "src"

# NVRTC has no standard headers.
_STDINT = b"using int64_t = long long; using uint8_t = unsigned char; using uintptr_t = size_t;"
_OPTIONS = (
    "--std=c++17",
    "--device-as-default-execution-space",
    "--ftz=true",
    "--ptxas-options=-v",
)


def kernel_names(n_mics: int | None) -> list[str]:
    paths = SOURCES.glob("*.h" if n_mics else "regression.cu")
    texts = (path.read_text(encoding="utf-8") for path in sorted(paths))
    return [name for text in texts for name in re.findall(r"(?m)^KERNEL\((\w+)", text)]


def device_code(n_mics: int | None, capability: int) -> bytes:
    """What the driver loads on a device of that compute ``capability``, such as 86."""
    nvrtc = _bindings()
    identity = repr((_headers(), _OPTIONS, n_mics, capability, call(nvrtc.nvrtcVersion)))
    path = _cache_folder() / f"{hashlib.sha256(identity.encode()).hexdigest()[:32]}.bin"
    with suppress(OSError):
        content = path.read_bytes()
        if content[:32] == hashlib.sha256(content[32:]).digest():
            return content[32:]
    code = compile_kernels(n_mics, capability)[0]
    with suppress(OSError):  # Without a cache, every process compiles for itself.
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, hashlib.sha256(code).digest() + code)
    return code


def compile_kernels(n_mics: int | None, capability: int) -> tuple[bytes, str]:
    """The code, and the compiler's log. For a device that NVRTC does not know, the code is PTX."""
    nvrtc = _bindings()
    known = call(nvrtc.nvrtcGetSupportedArchs)
    if capability < min(known):
        raise RuntimeError(
            f"backend='cuda' cannot run: this NVRTC needs compute capability {min(known) / 10} and "
            f"the device has {capability / 10}. Use backend='tensor'."
        )
    nearest = max(arch for arch in known if arch <= capability)
    target, kind = ("sm", "CUBIN") if nearest == capability else ("compute", "PTX")
    options = [*_OPTIONS, f"--gpu-architecture={target}_{nearest}"]
    options += [f"-DMICS={n_mics}"] if n_mics else []
    headers, name = _headers(), b"kernels.cu" if n_mics else b"regression.cu"
    source = headers.pop(name)
    program = call(
        nvrtc.nvrtcCreateProgram,
        source,
        name,
        len(headers),
        [*headers.values()],
        [*headers],
    )

    def fetch(what: str) -> bytes:
        buffer = bytes(call(getattr(nvrtc, f"nvrtcGet{what}Size"), program))
        call(getattr(nvrtc, f"nvrtcGet{what}"), program, buffer)
        return buffer

    try:
        (status,) = nvrtc.nvrtcCompileProgram(
            program, len(options), [option.encode() for option in options]
        )
        log = fetch("ProgramLog").rstrip(b"\0").decode(errors="replace")
        if status:
            raise RuntimeError(
                f"NVRTC failed ({status.name}). Use backend='tensor', and report this:\n{log}"
            )
        return fetch(kind), log
    finally:
        call(nvrtc.nvrtcDestroyProgram, program)


def call(function: Any, *arguments: Any) -> Any:
    """A function of ``cuda.bindings``, which returns its status first: its results, or an error."""
    status, *results = function(*arguments)
    if status:
        raise RuntimeError(
            f"{function.__name__} failed with {status.name}. Use backend='tensor', and report this."
        )
    return results[0] if len(results) == 1 else results


def _bindings() -> Any:
    from cuda.bindings import nvrtc

    return nvrtc


def _headers() -> dict[bytes, bytes]:
    paths = sorted([*SHARED_SOURCES.glob("*.h"), *SOURCES.iterdir()])
    return {b"stdint.h": _STDINT} | {path.name.encode(): path.read_bytes() for path in paths}


def _cache_folder() -> Path:
    return (
        Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
        / "torchiva"
        / "cuda"
    )
