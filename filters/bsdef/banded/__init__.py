"""BSDEF with one kernel whose precision is banded, for many components on a line or a ring."""
