"""A program written against the last release can make the same calls today."""

import json

import pytest

from tests.reference.interface import interface
from tests.support import REFERENCE

RELEASED = json.loads((REFERENCE / "interface.json").read_text())
TODAY = interface()


def test_every_released_name_is_still_here():
    assert sorted(RELEASED.keys() - TODAY.keys()) == []


@pytest.mark.parametrize("name", [name for name, each in RELEASED.items() if each is not None])
def test_a_released_signature_has_only_gained_options(name):
    def positional(parameters):
        return [p for p in parameters if " positional" in p]

    old, new = RELEASED[name], TODAY[name]
    assert set(old) <= set(new)
    assert positional(new)[: len(positional(old))] == positional(old)
    assert all(" = " in p or " var_" in p for p in set(new) - set(old))
