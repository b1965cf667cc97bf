"""Sequential rerandomization: the design, and the enumeration behind it."""
