# Two masses joined by a spring of unknown stiffness; the force acts on the first.
# Example 2 of Georgiou et al. (forward Euler), with a terminal set: the limits hold for all time.
format: 1
name: mass_spring
sample_time: 0.1
horizon: 6
states: [position_1, position_2, velocity_1, velocity_2]
inputs: [force]
parameters:
  k: [0.5, 10]
  m1: 1
  m2: 1
model:
  A:
    - [1, 0, 0.1, 0]
    - [0, 1, 0, 0.1]
    - [-0.1*k/m1, 0.1*k/m1, 1, 0]
    - [0.1*k/m2, -0.1*k/m2, 0, 1]
  B: [[0], [0], [0.1/m1], [0]]
constraints:
  state: {min: [-1.5, -1.5, -1, -1], max: [1.5, 1.5, 1, 1]}
  input: {min: [-1], max: [1]}
cost:
  Q: [25, 25, 25, 25]
  R: [1]
terminal: invariant
reference: [1, 1, 0, 0]
table:
  axes:
    centre: [0.5, 0.5, 0, 0]
    stretch: [1, -1, 0, 0]
    centre_rate: [0, 0, 0.5, 0.5]
    stretch_rate: [0, 0, 1, -1]
  region: {min: [-1.1, -0.02, -0.05, -0.08], max: [1.1, 0.02, 0.05, 0.08]}
simulation:
  initial_state: [0, 0, 0, 0]
  parameters: {k: 1}
