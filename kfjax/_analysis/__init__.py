"""How good a filter is: exact errors, Monte Carlo studies, diagnostics, alarms."""
