"""Populations, selection, random streams and the hook protocol. Torch only, and no Pyro."""
