"""Cutting a term loose from its caller's variables, once it has seen the fitting rows."""

from dataclasses import replace
from types import ModuleType

from moestat._design.columns import Columns
from moestat._design.expression import Expression
from moestat._design.probe import Probe, take_probe
from moestat._design.snapshot import is_library, snapshot


def freeze(expression: Expression, columns: Columns) -> tuple[Expression, Probe | None]:
    """The expression on a copy of all that it reads, and a probe for what no copy holds."""
    names = expression.names
    if all(isinstance(v, ModuleType) and is_library(v.__name__) for v in names.values()):
        return expression, None
    names, transforms = snapshot((names, expression.transforms), expression.code)
    frozen = replace(expression, names=names, transforms=transforms)
    own = {name: columns[name] for name in expression.variables}
    probe = take_probe(expression.evaluate, own)
    # A copy can differ, as where code compares objects by identity.
    return frozen if probe is None or probe.agrees(frozen.evaluate) else expression, probe
