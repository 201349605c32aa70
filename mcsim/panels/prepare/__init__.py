"""From a DataFrame to a `Panel` or a `CrossSection`."""
