"""The lattice susceptibility, by the dual Bethe-Salpeter equation (van Loon and Strand, arXiv:2306.05157).

It is a ladder of the impurity's full vertex F, in the channel t, with the part of the bubble that the impurity lacks.
So it needs no irreducible vertex, which can diverge, and the error of a box of N frequencies falls as 1/N³. At one ω,
with matrices in ν and ν′, and U_r = ±U for the density and the magnetic channel:

    Π_q(ν) = T [<G(k, -ν) G(k + q, -ν - ω)> - g(-ν) g(-ν - ω)]        g = 1 / (iν - level - Δ - Σ)
    ℓ = 1 + (K1 + K2) / U_r        ℓ_q = (1 - F Π_q)⁻¹ ℓ        χ_q = -K1 / U² - ℓ′ Π_q ℓ_q

ℓ is the three-leg vertex, and ℓ′ the same with K2′. Frequencies are counted by their indices: a *boson* n is 2nπT, and
a *fermion* m is (2m + 1)πT.
"""
