"""The public fits and bootstraps, which take data in any units."""
