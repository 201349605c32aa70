"""Bang, Gao, Postlewaite and Sieg: cross-sections in which each firm reports one input."""
