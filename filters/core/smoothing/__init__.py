"""Smoothing: each step leaves a backward kernel p(earlier state | later state), and these are followed in turn."""
