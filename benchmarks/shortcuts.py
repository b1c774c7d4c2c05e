"""What each shortcut of the eager path saves: the time without it over the time with it."""

import statistics
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

import torch

import pyro_pfx as pfx
from pyro_pfx.core import selection, tensors
from pyro_pfx.distributions import normal
from pyro_pfx.engine import recording
from pyro_pfx.program import shapes, trace

from .contenders.problem import PROCESS_SCALE
from .contenders.with_pyro_pfx import covariates, make_model
from .timing import print_table


@contextmanager
def everywhere(original: Any, plain: Any) -> Iterator[None]:
    """Replace a function in every module that has imported it."""
    with ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            if name.startswith("pyro_pfx") and vars(module).get(original.__name__) is original:
                stack.enter_context(patch.object(module, original.__name__, plain))
        yield


def never(*_: Any) -> bool:
    return False


SMALL = [("growth", 100, "systematic"), ("tracking", 100, "systematic")]
# How to switch each one off, and the cases that it is meant for.
SHORTCUTS: dict[str, tuple[Callable[[], Any], list[Any]]] = {
    "the normal's own draw and density": (lambda: patch.object(normal, "_NORMAL", ()), SMALL),
    "moments of many steps at once": (lambda: patch.object(recording, "FEW", 0), SMALL),
    "a positive scale in one operation": (
        lambda: everywhere(tensors.is_plainly_above, never),
        SMALL,
    ),
    "sites that need no reshaping": (lambda: patch.object(shapes, "is_laid_out", never), SMALL),
    "adding weights without a mask": (
        lambda: patch.object(trace, "is_readable", never),
        [*SMALL, ("growth", 100_000, "systematic")],
    ),
    "systematic indices in NumPy": (
        lambda: patch.object(selection, "as_array", lambda _: None),
        SMALL,
    ),
    "a table for the inverse CDF": (
        lambda: patch.object(selection, "as_array", lambda _: None),
        [("growth", 100_000, "genetic")],
    ),
}


def ratio(switch_off: Callable[[], Any], name: str, particles: int, resampler: str) -> float:
    model, steps = (
        make_model(name, torch.tensor(PROCESS_SCALE[name])),
        40 if particles < 10**4 else 6,
    )
    times = covariates(name, steps)
    series = (*times, pfx.simulate(model, *times, steps=steps, seed=0)["y"])
    smc = pfx.SMCFilter(model, None, particles, ess_threshold=1, resampler=resampler, seed=0)

    def seconds() -> float:
        start = time.process_time()
        smc.run(*series)
        return time.process_time() - start

    ratios = []
    for _ in range(61):
        with switch_off():
            without = seconds()
        ratios.append(without / seconds())
    return statistics.median(ratios)


def main() -> None:
    torch.set_num_threads(1)

    def rows() -> Iterator[list[str]]:
        for shortcut, (switch_off, cases) in SHORTCUTS.items():
            best, (model, particles, resampler) = max(
                (ratio(switch_off, *case), case) for case in cases
            )
            yield [
                shortcut,
                f"{100 * (1 - 1 / best):.0f} %",
                f"{model}, {particles:,}, {resampler}",
            ]

    print_table("Time saved, where it is most", ["shortcut", "saves", "case"], rows())


if __name__ == "__main__":
    main()
