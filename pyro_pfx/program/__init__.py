"""Runs one step of a Pyro model: its sites, weights, shapes and attributes."""
