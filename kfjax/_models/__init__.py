"""Models, their checks, discretisation and simulation."""
