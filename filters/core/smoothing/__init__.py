"""Smoothing: each step leaves a link p(earlier state | later state), and the links are followed backwards."""
