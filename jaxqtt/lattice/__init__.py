"""One band on a lattice: dynamical mean-field theory (DMFT), its susceptibility, and ladder DΓA.

    ε(k) = Σ_R H(R) exp(ik·R)        G(k, ν) = 1 / (iν + μ - ε(k) - Σ(ν))        level = <ε> - μ

R counts primitive vectors, and k is in radians per primitive vector. Σ holds the Hartree term.
"""
