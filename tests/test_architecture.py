import ast
import subprocess
import sys
from pathlib import Path

import bluemoon

SOURCE = Path(bluemoon.__file__).parent
SHARED_WORDS = {"errors", "options", "protocols", "results"}
MAY_IMPORT = {
    "errors": set(),
    "options": set(),
    "protocols": set(),
    "results": {"report"},  # only to print and plot themselves
    "model": set(),
    "readers": {"model"},
    "engine": {"model"},
    "importance": {"model", "engine"},
    "systems": {"model", "stats"},
    "stats": set(),
    "methods": {"stats"},
    "cluster": {"model"},
    "run": {"stats", "methods", "cluster"},
    "report": set(),
}
WIRING = {"checking", "api", "cli", "__init__", "__main__"}


def imported_parts(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = (f"{prefix}{alias.name}".split(".") for alias in node.names)
            yield from (name[1] for name in names if name[0] == "bluemoon" and len(name) > 1)


def test_imports_run_one_way():
    wrong = []
    for file in SOURCE.rglob("*.py"):
        part = file.relative_to(SOURCE).parts[0].removesuffix(".py")
        if part not in WIRING:
            allowed = MAY_IMPORT[part] | SHARED_WORDS | {part}
            wrong += [(str(file.relative_to(SOURCE)), other) for other in imported_parts(file) if other not in allowed]
    assert wrong == []


def test_a_model_is_checked_without_the_heavy_libraries():
    script = (
        "import sys, bluemoon as bm;"
        f"bm.check({str(SOURCE / 'examples' / 'tandem.prism')!r}, 'P=? [ q2>0 U q2=CAP ]', constants={{'CAP': 16}},"
        "seed=1);"
        "print(*{'scipy', 'numba', 'networkx', 'matplotlib', 'distributed'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout.strip() == b""
