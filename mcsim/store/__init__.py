"""The run folder: its manifest, checkpoints and netCDF cubes."""
