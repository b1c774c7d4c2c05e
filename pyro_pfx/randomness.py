"""A private random stream for each step of a filter."""

import hashlib

import torch

_STRIDE = 0x9E3779B97F4A7C15  # odd, so that no two steps of a run share a seed
_MASK = 2**64 - 1


def stream_key(seed: int | None, *labels: object) -> int:
    """A 63-bit key from a seed and labels, or from torch's global stream if there is no seed."""
    if seed is None:
        seed = int(torch.randint(2**62, (), device="cpu"))
    digest = hashlib.blake2b(repr((seed, *labels)).encode(), digest_size=8).digest()
    return int.from_bytes(digest) >> 1


def _generators() -> tuple[torch.Generator, ...]:
    return (torch.default_generator, *torch.cuda.default_generators)


def seed_step(key: int, step: int) -> None:
    """Seed every device's generator for one step. Use inside a :class:`PrivateStream`."""
    for generator in _generators():
        generator.manual_seed((key + step * _STRIDE) & _MASK)


class PrivateStream:
    """Draws from the stream of ``(key, step)``, and leaves the caller's as it was."""

    def __init__(self, key: int, step: int = 0) -> None:
        self._key, self._step = key, step

    def __enter__(self) -> None:
        self._saved = [(generator, generator.get_state()) for generator in _generators()]
        seed_step(self._key, self._step)

    def __exit__(self, *_: object) -> None:
        for generator, state in self._saved:
            generator.set_state(state)
