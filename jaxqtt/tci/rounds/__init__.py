"""Adaptive cross interpolation of a family of functions, in compiled rounds.

Each member follows its own `Course`. The host collects their requests, and answers all of one kind by one of the
`programs`, which is mapped over the members. Pools, pivots and cores stay on the device; only ranks and errors come
back, and at the end the trains. A device needs no cache of samples.

The `driver` runs one chunk of members at a common number of slots, and takes the next number from a short ladder if a
member fills them. So a family compiles a few programs, and the next family of that kind none.
"""
