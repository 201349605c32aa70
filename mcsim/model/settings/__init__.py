"""The settings of designs, estimators and scorers: their checks, and their records as JSON."""
