"""Tensor trains: evaluation, rounding and products. Nothing here knows of grids or physics.

A *train* stores a tensor of many indices as a chain of small arrays, the *cores*, one for each *site*. The value of
the index at a site is its *digit*, and a *point* has one digit per site. Neighbouring cores share a *bond*, whose size
is its *rank*. A *sweep* visits the bonds in order.

Cutting the train at a bond makes the tensor a matrix, whose *rows* are the digits up to the bond and whose *columns*
are the rest. *Pivots* are rows and columns from which all others follow by linear combination.
"""
