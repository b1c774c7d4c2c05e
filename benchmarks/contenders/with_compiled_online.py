"""This library compiled, one ``step`` at a time."""

from functools import partial

from . import with_pyro_pfx

build = partial(with_pyro_pfx.build, online=True)
