"""Find mistakes in the user's code, and say where they are."""
