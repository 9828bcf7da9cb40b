"""One side of the equation: its operators, its Krylov space and its poles."""
