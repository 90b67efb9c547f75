"""What editors and type checkers see of the package."""

import ast
import re
import shutil
import subprocess
import sys

import jadjust as ja
from tests.source import PACKAGE, TREES

# Only what is really dynamic, such as a user's pytree or parsed JSON, is typed `Any`.
MOST_ANY = 0.05

SCRIPT = """\
import jax.numpy as jnp
import jadjust as ja

network = ja.read("example:dam")
result = ja.adjust(network, robust="huber")
problem, start = network.problem()
fit = ja.solve(problem, start, robust=ja.Robust(ja.Huber(1.5)), stop=ja.Stop("cost"))
ja.solve(*ja.models.circle([[1.0, 0.0], [0.0, 1.0], [-1.0, 0.0]]), robust=ja.Robust(jnp.ones_like))
print(result.chi_square + fit.chi_square, fit.covariance(aposteriori=True), ja.__version__)
ja.no_such_function()  # attr-defined
ja.adjust("dam.gkf")  # arg-type
ja.solve(problem)  # call-arg
ja.solve(problem, start, robust=ja.Huber())  # arg-type
ja.Stop("never")  # arg-type
fit.covariances()  # attr-defined
"""


def test_importing_the_package_loads_nothing_heavy():
    script = "import sys, jadjust; print(len(jadjust.__all__), {'jax', 'numpy'} & set(sys.modules))"
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert output.split() == [str(len(ja.__all__)), "set()"]


def test_mypy_rejects_the_wrong_calls_of_a_script_and_no_others(tmp_path):
    assert (PACKAGE / "py.typed").exists()
    (tmp_path / "script.py").write_text(SCRIPT)
    settings = f"[mypy]\nmypy_path = {PACKAGE.parent}\nfollow_imports = silent\n"
    (tmp_path / "mypy.ini").write_text(settings)
    command = [sys.executable, "-m", "mypy", "--strict", "script.py"]
    output = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    found = re.findall(r"^script.py:(\d+): error: .*\[([\w-]+)\]$", output, re.MULTILINE)
    lines = enumerate(SCRIPT.splitlines(), 1)
    assert found == [(str(n), line.split("# ")[1]) for n, line in lines if "# " in line], output


def test_few_annotations_mention_any():
    nodes = [node for tree in TREES.values() for node in ast.walk(tree)]
    annotations = [getattr(n, "annotation", None) or getattr(n, "returns", None) for n in nodes]
    vague = [bool(re.search(r"\bAny\b", ast.unparse(each))) for each in annotations if each]
    assert sum(vague) <= MOST_ANY * len(vague)


def test_the_public_names_are_found_when_the_package_is_zipped(tmp_path):
    archive = shutil.make_archive(str(tmp_path / "package"), "zip", PACKAGE.parent, PACKAGE.name)
    script = (
        "import sys; sys.path.insert(0, sys.argv[1]); import jadjust as ja\n"
        "print(ja.__file__.startswith(sys.argv[1]), ja.Frame.__name__, len(ja.__all__))"
    )
    output = subprocess.check_output([sys.executable, "-c", script, archive], text=True)
    assert output.split() == ["True", "Frame", str(len(ja.__all__))]
