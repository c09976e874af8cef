"""The block that the architecture page adds, taken from that page."""

import contextlib
import functools
import re
import sys
import types
from unittest import mock

from bayesmixed.formula.kinds import SMOOTH_KINDS, SmoothKind
from bayesmixed.latent.table import BLOCKS
from tests.support.common import ROOT


@functools.cache
def _from_the_page():
    page = (ROOT / "docs" / "explanation" / "architecture.md").read_text()
    file, lines = re.findall(r"```py\n(.*?)```", page, re.DOTALL)
    module = sys.modules["season"] = types.ModuleType("season")
    exec(file, vars(module))
    names = vars(module) | {"SmoothKind": SmoothKind}
    return [eval(f"{{{line}\n}}", names) for line in lines.splitlines()]


@contextlib.contextmanager
def with_the_new_block():
    grammar, block = _from_the_page()
    with mock.patch.dict(SMOOTH_KINDS, grammar), mock.patch.dict(BLOCKS, block):
        yield
