"""Regulator and observer design."""
