"""Least squares and pooled 2SLS, which the other families are judged against."""
