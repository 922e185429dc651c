"""The revision of each built-in method and model. One that is not listed is at revision 1.

Raise it when a change gives other results. New runs then go to new cells, and the stored ones are labelled as
older. tests/test_pinned.py fails if results change without that.
"""

REVISIONS: dict[str, dict[str, int]] = {
    "method": {"bsdef": 7, "letkf": 2, "eakf": 2, "rhf": 2, "lpf": 2, "var4d": 2},
    "model": {},
}


def revision(group: str, name: str) -> int:
    return REVISIONS[group].get(name, 1)
