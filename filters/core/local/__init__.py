"""Local analyses in the span of the members, as in the LETKF (Hunt, Kostelich and Szunyogh, 2007)."""
