"""The lattice susceptibility at real frequencies, from the Keldysh vertex, with no analytic continuation.

The equation is that of `lattice.response`, with `∫ dν / 2πi` for its sum, and a pair of Keldysh indices beside each ν:

    ℓ_q[ab] = ℓ[ab] + ∫ F[abzw] Π_q[wxyz] ℓ_q[xy]        χ_q = χ - ∫ ℓ′[zw] Π_q[wxyz] ℓ_q[xy]

ℓ takes the indices e = (11 + 22)/√2 of a classical field, and ℓ′ the indices o = (12 + 21)/√2. ℓ_q is then the change
of Σ in that field, and Π_q ℓ_q that of G. Causality makes Σ[22] and G[11] vanish in any field, which leaves three pairs
of indices of the four.
"""
