"""Real data: read a file, shape it, fit an estimator, and calibrate a design to the fit."""
