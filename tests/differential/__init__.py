"""Kinds of model crossed with the filter's options, against answers found without the library.

`kinds` holds the models, `families` their distributions, `exact` the answers, `programs` the
models and guides for Pyro, `design` the cases to run and `check` the comparison.
"""
