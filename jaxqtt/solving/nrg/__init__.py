"""The multipoint numerical renormalisation group (Lee, Kugler and von Delft, Phys. Rev. X 11, 041007).

The states round the trace `ρ O¹ O² O³ O⁴` are numbered 1 (the thermal one), 2, 3 and 4. The energy `E_j - E_1` is
*resolved* at the first shell in which j and 1 are not both kept, and takes its value from that shell. In every matrix
that follows the thermal state, the column is state 1.

Each spectrum is real and equals that of the conjugate tuple with its axes reversed. The sums therefore give only
*halves*: a spectrum is its half plus the reversed half of its conjugate.
"""
