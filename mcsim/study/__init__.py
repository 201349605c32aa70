"""A whole study: its cells, their execution into a run folder, and replays."""
