caveat: The estimator has its default settings, and should be consistent throughout the box.
replications: 40
