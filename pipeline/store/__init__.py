"""The Zarr store. docs/store.md describes its format and why it survives a crash."""
