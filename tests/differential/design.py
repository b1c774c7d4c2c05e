"""The factors that are crossed, and cases in which every two of their levels meet."""

from itertools import combinations, cycle, product
from zlib import crc32

import pyro_pfx as pfx

from .kinds import KINDS
from .programs import GUIDES

SMOOTHERS = ["backward", "genealogy", "fixed-lag"]
STEERING = ("quasi_random", "look_ahead")
GRADIENTS = ["score", "score-function"]
CORRECTED = ["corrected-genetic", "corrected-chaotic-crow-search"]

# Keywords of SMCFilter, passed on as they are.
OPTIONS = {
    "resampler": [name for name in pfx.resamplers.names() if pfx.resamplers.get(name).valid],
    "ess_threshold": [0.5, 1.0],
    "compile": [False, True],
}
FACTORS = {
    "kind": list(KINDS),
    **OPTIONS,
    "batch": [True, False],
    "guide": list(GUIDES),
    "task": ["filter", *SMOOTHERS, *GRADIENTS],
    "precision": ["float32", "float64"],
}


def applies(case):
    """Whether the manual promises a right answer for these levels, which may be only some."""
    kind, resampler = KINDS.get(case.get("kind")), case.get("resampler")
    task, compiled = case.get("task"), case.get("compile")
    return not (
        (resampler == "rejuvenate" and (compiled or task not in (None, "filter", "backward")))
        or (resampler == "soft" and task in GRADIENTS)
        or (kind and kind.edges and task == "score")
        or (kind and len(kind.sites) == 1 and case.get("guide", "").startswith("without"))
    )


def is_spared(pair):
    """The searches only steer a correction, so two of them stand for all on each kind of model."""
    name = pair.get("resampler", "")
    return "kind" in pair and name.startswith("corrected") and name not in CORRECTED


def is_costly(factor, level):
    if factor == "resampler":
        return level.startswith(("corrected", "tempered", "rejuvenate"))
    return (factor, level) in [("compile", True), ("batch", False), ("guide", "unscented")]


def label(case):
    """Such as ``angle,residual,ess_threshold=0.5,...``, for pytest's ``-k`` and its reports."""
    levels = ((factor, case[factor]) for factor in (*FACTORS, *STEERING) if factor in case)
    return ",".join(x if isinstance(x, str) else f"{factor}={x}" for factor, x in levels)


def shuffled(case):
    """A sort key that is the same in every process."""
    return crc32(label(case).encode())


def cover():
    """Start from each pair that has not met yet, and add the levels that make most others meet."""
    cases, met = [], set()

    def merit(case, level):
        new = [other for other in case.items() if frozenset([level, other]) not in met]
        repeats_cost = any(is_costly(*other) for other in case.items() if other not in new)
        is_waste = is_costly(*level) and (repeats_cost or not new)
        return not is_waste, len(new), shuffled(case | dict([level])) % 1009

    for one, other in combinations(FACTORS, 2):
        pairs = [{one: x, other: y} for x, y in product(FACTORS[one], FACTORS[other])]
        for case in sorted(filter(applies, pairs), key=shuffled):
            if frozenset(case.items()) in met or is_spared(case):
                continue
            for factor in [factor for factor in FACTORS if factor not in case]:
                levels = [(factor, x) for x in FACTORS[factor] if applies(case | {factor: x})]
                case.update([max(levels, key=lambda level: merit(case, level))])
            met.update(map(frozenset, combinations(case.items(), 2)))
            cases.append(case)
    return sorted(cases, key=label)


def case_of(kind, resampler="systematic", **levels):
    """A case with the first level of every factor that is not named."""
    first = {factor: choices[0] for factor, choices in FACTORS.items()}
    return first | {"kind": kind, "resampler": resampler} | levels


CASES = cover()


def steered():
    """Each kind of model with each option, alone or together, while the other levels take turns."""
    classic = ["systematic", "stratified", "residual", "multinomial"]
    cases = []
    ways = cycle([[(True, True)], [(True, False), (False, True)]])
    for kind, flags in [(kind, flags) for kind in KINDS for flags in next(ways)]:
        case = {"kind": kind, **dict(zip(STEERING, flags, strict=True))}
        tasks = ["filter", "filter", *GRADIENTS, *([] if case["look_ahead"] else SMOOTHERS)]
        choices = FACTORS | {
            "resampler": classic,
            "task": tasks,
            "batch": [True, True, True, False],
        }
        for factor in [factor for factor in FACTORS if factor != "kind"]:
            levels = [x for x in choices[factor] if applies(case | {factor: x})]
            case[factor] = levels[crc32(f"{kind}{flags}{factor}".encode()) % len(levels)]
        if case["look_ahead"]:  # which takes several runs
            case |= {"batch": True, "compile": case["compile"] and case["guide"] != "unscented"}
        cases.append(case)
    return cases
