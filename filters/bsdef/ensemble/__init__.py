"""BSDEF on fields, where the kernel is held as an ensemble and is learned locally."""
