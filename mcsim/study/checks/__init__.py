"""What is checked before a study runs, and warned of afterwards."""
