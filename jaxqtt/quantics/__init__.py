"""Quantics grids, and functions on them as tensor trains. Nothing here knows of physics.

A grid has `2**bits` points per variable, and the bits of a point's index are the digits of a train. The bits of equal
weight form one *scale*: the first scale halves the box, and the last tells neighbouring points apart. A *layout* says
whether each bit has a site of its own ("interleaved"), or each scale ("fused").
"""
