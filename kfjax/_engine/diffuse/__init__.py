"""Exact diffuse starts, by the augmented filter of de Jong (1991).

The start is `x0 + B δ` for an unknown δ. The ordinary filter runs on the columns `[x0, B]`, so
each of its means and innovations is known as a function of δ. To estimate δ is then a problem of
least squares: for a whole record in `least_squares`, and step by step in `recursive`.

Only the first column depends on the data. It is kept apart, so that a batch shares all other work.
"""
