"""The public names and signatures. Run it at a release to renew interface.json."""

import inspect
import json
from pathlib import Path

import moestat
from moestat.sklearn import SGMLMoEClassifier


def signature(function):
    """Each parameter's name, kind and default; None for what is not a function."""
    if not (inspect.isfunction(function) or inspect.ismethod(function)):
        return None
    return [
        f"{p.name} {p.kind.name.lower()}" + ("" if p.default is p.empty else f" = {p.default!r}")
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]


def public_objects():
    return {name: getattr(moestat, name) for name in moestat.__all__} | {
        "sklearn.SGMLMoEClassifier": SGMLMoEClassifier
    }


def interface():
    """What moestat itself defines. What it inherits is its dependencies' to keep."""
    found = {}
    for name, value in public_objects().items():
        found[name] = signature(value)
        own = [k for k in getattr(value, "__mro__", ()) if k.__module__.startswith("moestat")]
        members = {m for k in own for m in [*vars(k), *inspect.get_annotations(k)]}
        for member in sorted(members):
            inherited = member.endswith("_request")  # scikit-learn writes these into the class
            if member == "__init__" or not (member.startswith("_") or inherited):
                found[f"{name}.{member}"] = signature(getattr(value, member, None))
    return found


if __name__ == "__main__":
    lines = (f" {json.dumps(name)}: {json.dumps(each)}" for name, each in interface().items())
    Path(__file__).with_suffix(".json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
