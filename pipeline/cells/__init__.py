"""What one configuration is: its model and method, the files they come from, and the record of a run."""
