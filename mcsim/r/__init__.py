"""Estimators in R, which workers run through rpy2."""
