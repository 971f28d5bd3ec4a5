"""kfjax timed beside its peers: `python -m experiments.benchmark`."""
