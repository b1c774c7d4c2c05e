"""A private random stream for each step of a filter."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from .exclusion import TURN
from .tensors import is_readable

Result = TypeVar("Result")

# The CPU generator's saved state, as 64-bit words: a header of three, then the twister's own.
_CPU_STATE = torch.Generator("cpu").manual_seed(0).get_state()
_TWISTER = _CPU_STATE.numpy().view(np.uint64)[3:627]
_MULTIPLIERS = np.frombuffer(hashlib.shake_128().digest(_TWISTER.nbytes), "<u8") | 1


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
    """Seed every device's generator for one step. Use inside a :func:`private_stream`."""
    digest = hashlib.blake2b(b"%d %d" % (key, step), digest_size=8).digest()
    # On the CPU, manual_seed keeps only 32 bits, and two of 80,000 seeds would share a stream.
    # So each word of the state is set, by a multiply-shift hash of all 64.
    np.right_shift(_MULTIPLIERS * np.frombuffer(digest, "<u8"), 32, out=_TWISTER)
    torch.default_generator.set_state(_CPU_STATE)
    for generator in torch.cuda.default_generators:
        generator.manual_seed(int.from_bytes(digest))


@contextmanager
def private_stream(key: int, step: int = 0) -> Iterator[None]:
    """Draw from the stream of ``(key, step)``, and leave the caller's as it was."""
    with TURN:
        saved = [(generator, generator.get_state()) for generator in _generators()]
        try:
            seed_step(key, step)
            yield
        finally:
            for generator, state in saved:
                generator.set_state(state)
            for generator in _generators()[len(saved) :]:  # of a device that has just started
                generator.manual_seed(generator.initial_seed())


def side_stream(like: Tensor) -> AbstractContextManager[None]:
    """For work that may be skipped, so that later draws are the same either way.

    Otherwise one filter of a batch would change the draws of the others. Only work on a readable
    tensor is ever skipped.
    """
    return private_stream(stream_key(None)) if is_readable(like) else nullcontext()


def in_stream(
    key: int, step: int, work: Callable[[], Result], undo: Callable[[], None] = lambda: None
) -> Result:
    """``work()`` in a private stream. It is undone if it raises, or has to be done again.

    CUDA has no generators until its first use, and starting it here just in case would stop
    programs that never use it from forking.
    """
    while True:
        seeded = len(torch.cuda.default_generators)
        try:
            with private_stream(key, step):
                result = work()
        except BaseException:
            undo()
            raise
        if len(torch.cuda.default_generators) == seeded:
            return result
        undo()
