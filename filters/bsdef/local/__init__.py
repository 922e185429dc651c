"""The local form of BSDEF, whose kernel is an ensemble with a learned taper. local_kernel.py has the step."""
