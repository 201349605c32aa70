"""Estimators for which one proxy reveals productivity exactly."""
