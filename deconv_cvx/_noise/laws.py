"""The two forms that all noise takes: atoms, or a piecewise polynomial density.

A law answers questions about cells of its own variable z. The edges `z` of the cells fall along
the first axis, as they do when x = y - z rises, and a cell runs from u = 0 at its top to u = 1.
"""

import numpy as np

from deconv_cvx._noise.atoms import Atoms
from deconv_cvx._noise.panels import Panels

Law = Atoms | Panels
EXACT = Atoms(np.zeros(1), np.ones(1))
