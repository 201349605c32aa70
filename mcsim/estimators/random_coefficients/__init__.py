"""Li: elasticities that vary by firm and period, and move the inputs."""
