"""From functions of time to constant matrices with piecewise polynomial coefficients."""
