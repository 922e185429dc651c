"""The kernel-learning backward SDE filter. docs/bsdef.md derives it."""

from filters.bsdef.method import BackwardSDEFilter
from filters.bsdef.printed import PrintedBackwardSDEFilter

__all__ = ["BackwardSDEFilter", "PrintedBackwardSDEFilter"]
