"""From a summary to a table, and from that to text in each format."""
