"""What the diagnoses of experiments/ run. These imitate a paper's numbers, and are not for use."""
