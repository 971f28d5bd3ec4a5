"""Fitting and tuning models by gradient."""
