"""Descriptor systems of index 1 and 2, whose mass matrix has zero rows and columns.

With the unknowns sorted into differential ones, those of index 1, and multipliers,

    M1 x1' = A11 x1 + A12 x2 + G x3 + E1 u
         0 = A21 x1 + A22 x2        + E2 u
         0 =  C  x1

The basis holds x1 alone, with C x1 = 0. The Schur complement S = A11 - A12 A22^-1 A21 and the
projection along the range of G are applied by solves, and never formed (Heinkenschloss, Sorensen
and Sun, SIAM J. Sci. Comput. 30, 2008).
"""
