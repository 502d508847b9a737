"""Rules for the package's layout that the import linter cannot state."""

import ast
import sys
from collections import defaultdict
from pathlib import Path

import torchiva

PACKAGE = Path(torchiva.__file__).parent
LAYERS = ("base", "linalg", "priors", "iva", "frontend", "augment")
REQUIRED = {"torch", "torchaudio", "numpy", "safetensors"}
# Only the function that needs one of these may import it.
OPTIONAL = {
    "frontend/export.py": {"onnx_ir"},
    "iva/backends/cuda/compiler.py": {"cuda"},
    "iva/backends/cuda/driver.py": {"cuda"},
}


def packages_in(node, on_import):
    """The third-party ones that are imported: all, or only those outside functions."""
    if isinstance(node, ast.Import):
        names = [alias.name for alias in node.names]
    elif isinstance(node, ast.ImportFrom) and node.level == 0:
        names = [node.module]
    elif on_import and isinstance(node, ast.FunctionDef):
        names = []
    else:
        names = [x for child in ast.iter_child_nodes(node) for x in packages_in(child, on_import)]
    return {name.partition(".")[0] for name in names} - sys.stdlib_module_names


def test_the_layers_need_four_packages_and_torchaudio_only_on_use():
    found = set()
    for path in (path for name in LAYERS for path in (PACKAGE / name).rglob("*.py")):
        module, name = ast.parse(path.read_bytes()), path.relative_to(PACKAGE).as_posix()
        assert packages_in(module, on_import=True) <= REQUIRED - {"torchaudio"}, name
        assert packages_in(module, on_import=False) <= REQUIRED | OPTIONAL.get(name, set()), name
        found |= packages_in(module, on_import=False)
    assert {"torch", "cuda", "onnx_ir"} <= found


def test_no_two_classes_share_a_name():
    homes = defaultdict(list)
    for path in sorted(PACKAGE.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ClassDef):
                homes[node.name].append(path.relative_to(PACKAGE).as_posix())
    assert "Separator" in homes
    assert not {name: paths for name, paths in homes.items() if len(paths) > 1}
