"""Asymmetric random projections (Ryder, Karnin and Liberty): x by Ωᵀ A and w by Ωᵀ A⁻ᵀ.

Any A leaves the inner product unbiased, and one that is fitted to the data lowers its variance.
"""
