"""The multipoint numerical renormalisation group (Lee, Kugler and von Delft, Phys. Rev. X 11, 041007).

The states round the trace `ρ O¹ O² O³ O⁴` are numbered 1 (the thermal one), 2, 3 and 4. The energy `E_j - E_1` is
*resolved* at the first shell in which j and 1 are not both kept, and takes its value from that shell. In every matrix
that follows the thermal state, the column is state 1.

A *shell* is the chain up to one site. Its lowest states are *kept* for the next shell, and the others are *discarded*.
A *sector* holds the states of one particle number and spin. A *letter* tells apart the operators of one symmetry,
such as d and q. Õ(ε) is the part of an operator that a shell resolves at the energy ε, and W(ε) the part of `O ρ` that
later shells resolve. Operators that act on the thermal state from the left form the *ket*, and the others the *bra*.

Each spectrum is real and equals that of the conjugate tuple with its axes reversed. The sums therefore give only
*halves*: a spectrum is its half plus the reversed half of its conjugate.

Operators that carry a bin are swept along the chain as combinations of a few matrices, to 1e-6. A chain that truncates
takes its largest products in single precision, if its bins span less than 10⁸. Both together change the core vertex by
about 1e-4, a hundredth of what truncation does. The six symmetry channels run on separate threads, and on a large
machine the shifts in separate processes.
"""
