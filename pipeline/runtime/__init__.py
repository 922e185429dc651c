"""The process itself: threads, memory, signals, the version, and where the packages are."""
