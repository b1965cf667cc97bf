"""Designs that adapt to outcomes."""
