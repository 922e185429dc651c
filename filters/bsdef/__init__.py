"""The kernel-learning backward SDE filter of Archibald and Bao (arXiv 2201.10600).

The filtering density pₙ is a Gaussian mixture. The backward SDE gives the predicted density's value at a
point x,

    Y(x) = E[pₙ(X̃) · exp(−∫ div b dt)],

where X̃ runs the model backwards from x. Bayes' rule multiplies Y by the likelihood, and new kernels are
learned from those values. docs/bsdef.md explains each stage.
"""

from filters.bsdef.method import BackwardSDEFilter
from filters.bsdef.printed import PrintedBackwardSDEFilter

__all__ = ["BackwardSDEFilter", "PrintedBackwardSDEFilter"]
