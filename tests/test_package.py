import doctest
import importlib
import pkgutil
import re
import subprocess
import sys

import moestat
from tests.support import ROOT


def test_importing_loads_nothing_heavy_of_our_own():
    code = (
        "import sys, statsmodels.base.model; before = set(sys.modules); import moestat;"
        "print(*{name.split('.')[0] for name in set(sys.modules) - before})"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "moestat" in done.stdout
    assert not {"matplotlib", "joblib", "tqdm", "sklearn"} & set(done.stdout.split())


def test_the_maths_knows_nothing_of_frames_or_printing():
    allowed = r"moestat\.(_likelihood|_measure|_optimize|_utils\.(threads|typing))\b|numpy|scipy"
    for folder in ("_likelihood", "_measure", "_optimize"):
        for path in (ROOT / "moestat" / folder).glob("*.py"):
            for name in re.findall(
                r"^\s*(?:from|import) ([\w.]+)(?: import| as|$)", path.read_text(), re.M
            ):
                assert re.match(allowed, name) or name.split(".")[0] in sys.stdlib_module_names


def test_docstring_examples():
    names = {name: getattr(moestat, name) for name in moestat.__all__}
    modules = [m.name for m in pkgutil.walk_packages(moestat.__path__, "moestat.")]
    outcomes = [
        doctest.testmod(importlib.import_module(name), extraglobs=names)
        for name in modules
        if name != "moestat.sklearn"
    ]
    assert sum(outcome.attempted for outcome in outcomes) > 0
    assert sum(outcome.failed for outcome in outcomes) == 0
