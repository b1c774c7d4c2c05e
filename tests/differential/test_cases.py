"""Every case of the design. To see whether a failure is bad luck, raise ``check``'s ``effort``."""

import pytest

from .check import check
from .design import CASES, is_costly, label, shuffled, steered


def quick_cases():
    """A third of those that cost least, and enough others to use every level but the searches."""
    quick, used = [], set()
    for case in sorted(CASES, key=lambda case: (costs(case), shuffled(case))):
        is_search = case["resampler"].startswith(("corrected", "tempered"))
        is_new = not used.issuperset(case.items()) and not is_search
        if is_new or (not costs(case) and shuffled(case) % 3 == 0):
            quick.append(case)
            used.update(case.items())
    return quick


def costs(case):
    return sum(is_costly(*level) for level in case.items())


QUICK = quick_cases()


@pytest.mark.parametrize(
    "case",
    [pytest.param(case, marks=() if case in QUICK else pytest.mark.slow) for case in CASES],
    ids=label,
)
def test_against_the_exact_answer(case):
    check(case)


@pytest.mark.slow
@pytest.mark.parametrize("case", steered(), ids=label)
def test_quasi_random_draws_and_looking_ahead(case):
    check(case)
