"""From command-line overrides to the cells of a sweep."""
