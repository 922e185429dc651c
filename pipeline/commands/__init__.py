"""What the `filterbench` command can do, a module for each thing."""
