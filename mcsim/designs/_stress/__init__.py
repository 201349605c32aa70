"""Designs of the stress study. Each meets a paper's assumptions, and strains its method."""
