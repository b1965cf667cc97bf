"""Checks for input that is well formed but would give a believable wrong answer."""
