"""Filters whose belief is one Gaussian: the Kalman filter and its nonlinear forms."""
