"""The two epidemics that the libraries are given, as numbers.

Measles is the model of He, Ionides and King, "Plug-and-play inference for disease dynamics: measles
in large and small populations as a case study", in the form that pypomp ships, with its London data
and estimates. A row is a week: the cases, then for each of its days the time of year, the
population and the birth rate.
"""

import math

import numpy as np

NAMES = ("influenza", "measles")
DAY, DAYS, DEATH_RATE = 1 / 365.25, 7, 0.02  # in years
TERMS = ((7, 100), (115, 199), (252, 300), (308, 356))  # days of the year
SCHOOL_ENTRY = 251 / 365
LONDON = {
    **{"R0": 56.8, "sigma": 28.9, "gamma": 30.4, "iota": 2.9, "rho": 0.488, "sigmaSE": 0.0878},
    **{"psi": 0.116, "cohort": 0.557, "amplitude": 0.554, "alpha": 0.976, "mu": DEATH_RATE},
    **{"S_0": 0.0297, "E_0": 5.17e-05, "I_0": 5.14e-05, "R_0": 0.97},
}
# In iterated filtering: the walk of each week, and that of the initial shares, once a pass.
POSITIVE = ("R0", "sigma", "gamma", "iota", "sigmaSE", "psi", "alpha")
SHARES, WALK, INITIAL_WALK = ("rho", "cohort", "amplitude"), 0.005, 0.05
# Contact, confinement and recovery rates, and the reporting ratio.
INFLUENZA, SUBSTEPS, BOYS = (0.00482725, 1.901834, 0.332468, 0.912563), 12, (762.0, 1.0, 0.0)


def split(rows):
    """The cases, and the times, populations and birth rates by day."""
    return rows[:, 0], *(rows[:, 1 + DAYS * at : 1 + DAYS * (at + 1)] for at in range(3))


def first_counts(rows: np.ndarray) -> list[float]:
    """The susceptible, exposed and infectious."""
    shares = [LONDON[f"{name}_0"] for name in "SEIR"]
    return [float(round(split(rows)[2][0, 0] * share / sum(shares))) for share in shares[:3]]


def by_day(time, birth_rate, theta=LONDON):
    """The contact rate and the expected births. It takes NumPy's arrays, or torch's tensors."""
    day, leaving = time * 365.25, -(theta["gamma"] + DEATH_RATE) * DAY
    in_term = sum((day >= first) & (day <= last) for first, last in TERMS)
    season = 1 + theta["amplitude"] * (in_term / 0.7589 - 1)
    staying = math.expm1(leaving) if isinstance(leaving, float) else leaving.expm1()
    enters = abs(time - SCHOOL_ENTRY) < DAY / 2
    newborn = birth_rate * (theta["cohort"] * enters + (1 - theta["cohort"]) * DAY)
    return season * (theta["R0"] * -staying / DAY), newborn
