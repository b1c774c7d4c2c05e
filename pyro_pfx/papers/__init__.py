"""The experiments of the five papers, for ``python -m pyro_pfx reproduce``. Not a public API."""

from . import binary_genetic, crow_search, genetic, gravitational_field, one_step_genetic

PAPERS = {
    "genetic": genetic.reproduce,
    "binary-genetic": binary_genetic.reproduce,
    "one-step-genetic": one_step_genetic.reproduce,
    "gravitational-field": gravitational_field.reproduce,
    "chaotic-crow-search": crow_search.reproduce,
}
