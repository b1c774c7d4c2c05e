"""This library without compilation, one ``step`` at a time: the same work as Pyro's filter."""

from functools import partial

from . import with_pyro_pfx

build = partial(with_pyro_pfx.build, compile=False, online=True)
