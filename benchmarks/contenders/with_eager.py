"""This library without compilation."""

from functools import partial

from . import with_pyro_pfx

build = partial(with_pyro_pfx.build, compile=False)
