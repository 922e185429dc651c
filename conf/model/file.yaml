# A Python file that defines build(**params).
path: ???
