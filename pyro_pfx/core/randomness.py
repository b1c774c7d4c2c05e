"""A private random stream for each step of a filter."""

import hashlib
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import torch

from .exclusion import TURN

Result = TypeVar("Result")

# The CPU generator's saved state, as 64-bit words: a header of three, then the twister's own.
_TWISTER_WORDS = 624
_CPU_STATE = torch.Generator("cpu").manual_seed(0).get_state()
_TWISTER = _CPU_STATE.numpy().view(np.uint64)[3 : 3 + _TWISTER_WORDS]


def stream_key(seed: int | None, *labels: object) -> int:
    """A 63-bit key from a seed and labels, or from torch's global stream if there is no seed."""
    if seed is None:
        with TURN:  # or it might be drawn from the private stream of another thread's filter
            seed = int(torch.randint(2**62, (), device="cpu"))
    digest = hashlib.blake2b(repr((seed, *labels)).encode(), digest_size=8).digest()
    return int.from_bytes(digest) >> 1


def _generators() -> tuple[torch.Generator, ...]:
    return (torch.default_generator, *torch.cuda.default_generators)


def seed_step(key: int, step: int) -> None:
    """Seed every device's generator for one step. Use inside a :class:`PrivateStream`."""
    noise = hashlib.shake_128(b"%d %d" % (key, step)).digest(4 * _TWISTER_WORDS)
    # On the CPU, manual_seed keeps only 32 bits, and two of 80,000 seeds would share a stream.
    _TWISTER[:] = np.frombuffer(noise, "<u4")
    torch.default_generator.set_state(_CPU_STATE)
    for generator in torch.cuda.default_generators:
        generator.manual_seed(int.from_bytes(noise[:8]))


class PrivateStream:
    """Draws from the stream of ``(key, step)``, and leaves the caller's as it was.

    Attributes:
        missed: Whether a device was first used inside, so that it had no generator to seed.
    """

    def __init__(self, key: int, step: int = 0) -> None:
        self._key, self._step, self.missed = key, step, False

    def __enter__(self) -> "PrivateStream":
        TURN.acquire()
        try:
            self._saved = [generator.get_state() for generator in _generators()]
            seed_step(self._key, self._step)
        except BaseException:
            TURN.release()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        try:
            generators = _generators()
            for generator, state in zip(generators, self._saved, strict=False):
                generator.set_state(state)
            for generator in generators[len(self._saved) :]:
                generator.manual_seed(generator.initial_seed())
                self.missed = True
        finally:
            TURN.release()


def in_stream(
    key: int, step: int, work: Callable[[], Result], undo: Callable[[], None] = lambda: None
) -> Result:
    """``work()`` in a private stream. It is undone if it raises, or has to be done again.

    CUDA has no generators until its first use, and starting it here just in case would stop
    programs that never use it from forking.
    """
    while True:
        try:
            with PrivateStream(key, step) as stream:
                result = work()
        except BaseException:
            undo()
            raise
        if not stream.missed:
            return result
        undo()
