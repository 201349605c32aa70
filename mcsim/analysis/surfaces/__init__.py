"""Measures over a box of settings: a smooth fit of them, and a search for their worst."""
