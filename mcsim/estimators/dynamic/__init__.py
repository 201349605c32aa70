"""Estimators that remove a firm effect by differences."""
