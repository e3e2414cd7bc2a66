"""From what the user stated to the one form of plant that the controller solves.

Uncertain parameters, continuous time and the features of a real plant all become

    x⁺ = A x + B u + Bp Δ (Cq x + Dqu u) + Bw w,    ‖Δ‖ ≤ 1,  |w| ≤ bound.

The result *encloses* the stated plant: it admits every motion of that plant, and perhaps more.
"""
