"""Demirer: bounds from an imperfect proxy."""
