"""Make small random changes to filters/ and models/, one at a time, and list those that no test notices.

It works on a copy of the checkout. Compiled functions are left alone, unless --compiled is given, because each
change to one must be compiled.
"""

import argparse
import ast
import random
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SWAPS = {ast.Add: ast.Sub, ast.Sub: ast.Add, ast.Mult: ast.Div, ast.Div: ast.Mult}
GUESSES = {"work", "memory"}  # they order and refuse runs, and change no result


def changes(node, compiled):
    """(old node, new node) for each float and each arithmetic operator."""
    if isinstance(node, ast.FunctionDef):
        is_compiled = any(ast.unparse(each) == "compiled" for each in node.decorator_list)
        if node.name in GUESSES or (is_compiled and not compiled):
            return
    if isinstance(node, ast.Constant) and isinstance(node.value, float) and 1e-3 <= node.value <= 1e3:
        yield node, ast.Constant(node.value * 0.55)
    elif isinstance(node, ast.BinOp) and type(node.op) in SWAPS:
        yield node, ast.BinOp(node.left, SWAPS[type(node.op)](), node.right)
    for child in ast.iter_child_nodes(node):
        yield from changes(child, compiled)


def mutated(source, old, new):
    lines = source.encode().splitlines(keepends=True)
    before = b"".join(lines[: old.lineno - 1]) + lines[old.lineno - 1][: old.col_offset]
    after = lines[old.end_lineno - 1][old.end_col_offset :] + b"".join(lines[old.end_lineno :])
    return f"{before.decode()}({ast.unparse(new)}){after.decode()}"


def passes(folder, tests):
    command = [sys.executable, "-m", "pytest", "-qx", "-p", "no:cacheprovider", *tests]
    try:
        return subprocess.run(command, cwd=folder, capture_output=True, timeout=900).returncode == 0
    except subprocess.TimeoutExpired:
        return False


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tests", nargs="*", default=["tests/test_pinned.py", "tests/models", "tests/filters"])
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--compiled", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(
            ROOT, folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns(".*", "outputs", "site")
        )
        assert passes(folder, options.tests), "the tests fail without any change"
        files = sorted(
            path for package in ("filters", "models") for path in Path(folder, package).rglob("*.py")
        )
        every = [
            (path, *pair) for path in files for pair in changes(ast.parse(path.read_text()), options.compiled)
        ]
        survivors = 0
        for path, old, new in random.Random(options.seed).sample(every, options.count):
            source = path.read_text()
            path.write_text(mutated(source, old, new))
            if passes(folder, options.tests):
                survivors += 1
                print(
                    f"{path.relative_to(folder)}:{old.lineno}: {ast.unparse(old)} -> {ast.unparse(new)}",
                    flush=True,
                )
            path.write_text(source)
        print(f"{survivors} of {options.count} changes went unnoticed; there are {len(every)} to choose from")
