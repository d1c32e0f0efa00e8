"""Ladder DΓA with the λ correction (Katanin, Toschi and Held, Phys. Rev. B 80, 075104).

In the terms of `lattice.response`, with δℓ = ℓ_q - ℓ taken at ν = -x:

    Σ(k, x) = Σ_DMFT(x) + U T Σ_ω <[3/2 δℓ_m - 1/2 δℓ_d - F_m Π_q] G(k + q, x - ω)>_q

The correction replaces the magnetic χ by χ^λ = 1 / (1/χ + λ), and multiplies its ℓ_q by (1 + U χ^λ) / (1 + U χ).
"""
