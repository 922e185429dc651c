"""What every method is built on: the Filter classes, the beliefs and the time loop."""
