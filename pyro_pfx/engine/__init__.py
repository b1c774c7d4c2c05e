"""The loop, what it carries from step to step, and what it records. Start at ``engine.py``."""
