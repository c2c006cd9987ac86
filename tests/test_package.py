import doctest
import importlib
import pkgutil
import subprocess
import sys

import moestat


def test_importing_loads_nothing_heavy_of_our_own():
    code = (
        "import sys, statsmodels.base.model; before = set(sys.modules); import moestat;"
        "print(*{name.split('.')[0] for name in set(sys.modules) - before})"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "moestat" in done.stdout
    assert not {"matplotlib", "joblib", "tqdm", "sklearn"} & set(done.stdout.split())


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
