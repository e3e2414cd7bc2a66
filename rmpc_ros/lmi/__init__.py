"""The paper's formulation: each step as a semidefinite program, made of matrix inequalities (LMIs).

Read the modules in this order. docs/method.md explains the mathematics.

1. `stacked` writes every signal over the horizon as a matrix.
2. `conditions` says what must hold of those signals for every Δ.
3. `lemma` turns one condition into an LMI, and `certificate` checks one at the final numbers.
4. `formulation` makes a program of several, and `optimiser` and `search` solve a series of those.
5. `planner` runs one step, and `report` turns its plan into an answer.
"""
