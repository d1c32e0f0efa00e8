"""The Matsubara and Keldysh formalisms behind one interface.

A *kernel* k(ω, ε) is what a peak of a spectrum at the energy ε contributes to a correlator at the frequency ω.
"""
