"""The package's source as syntax trees, for the tests of its structure."""

import ast
from pathlib import Path

import jadjust

PACKAGE = Path(jadjust.__file__).parent


def module_name(path):
    parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


TREES = {module_name(path): ast.parse(path.read_bytes()) for path in sorted(PACKAGE.rglob("*.py"))}
FOLDERS = sorted({path.parent for path in PACKAGE.rglob("*.py")})
