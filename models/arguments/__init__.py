"""Checks of what users pass in: settings, functions and inputs."""
