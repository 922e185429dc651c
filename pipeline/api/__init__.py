"""Filtering from Python, without a sweep or a store."""
