"""Compile the solver ahead of its use, as a second process does while the first one compiles what it needs now."""

import numpy as np
from scipy import sparse

from surfrec.engine.solver.analysis import Analysis, Borders, Rows, Tree
from surfrec.engine.solver.fronts import factor_fronts, invert_fronts
from surfrec.engine.solver.panels import Panels
from surfrec.engine.solver.substitution import colour, take_off_product, whiten


def compile_solver() -> None:
    """Run its kernels on a tree without fronts. What a solve needs last comes first, so that the two meet halfway."""
    short, long, numbers, columns = np.empty(0, np.int32), np.empty(0, np.int64), np.empty(0), np.empty((0, 1))
    tree = Tree(long, np.empty((0, 2), np.int64), Borders(long, long, short, short), long, long)
    rows, panels = Rows(short, short, short, short, numbers), Panels.empty(0)
    invert_fronts(0, 0, tree, rows, numbers, panels, numbers, long)
    take_off_product(tree, rows, numbers, numbers, numbers, long)
    colour(0, 0, tree, panels, columns, columns, numbers)
    whiten(tree, panels, columns, columns, numbers)
    factor_fronts(0, 0, tree, rows, numbers, panels, numbers, long)
    Analysis(sparse.eye_array(1, format="csr"), np.zeros((1, 2), np.int32))
