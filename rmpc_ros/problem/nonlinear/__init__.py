"""From nonlinear equations to a linear plant with uncertain terms that has all of their motions.

About an equilibrium z̄ = (x̄, ū), the equations are exactly

    f(z) = f(z̄) + S(z) (z − z̄),

where each entry of S is made of *chords*, such as sin θ / θ. Within the limits, and as far beyond
them as one sample can lead, each entry has a range. It is then taken as an uncertain term that may
move in that range at any time. docs/nonlinear.md has the argument.
"""
