"""The first stage: a file, an array or a frame as a `Table` of named columns."""
