"""Run a study's tasks through one of Hydra's launchers."""
