"""Intervals that allow for a gap in trends, from Rambachan and Roth (2023).

The estimates are b ~ N(δ + τ, V), with δ the gap in trends and τ the effects, which are 0 in the P pre
periods. The target is θ = l'τ, over the Q post periods. A restriction confines δ to polyhedra A δ ≤ d.
"""
