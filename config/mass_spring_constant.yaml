# The two masses of mass_spring.yaml, with a spring that is unknown but does not change.
# The controller learns its stiffness as it moves, and the limits still hold for all time.
format: 1
name: mass_spring_constant
sample_time: 0.1
horizon: 6
states: [position_1, position_2, velocity_1, velocity_2]
inputs: [force]
parameters:
  k: [0.5, 10]
  m1: 1
  m2: 1
model:
  constant: [k]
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
simulation:
  initial_state: [0, 0, 0, 0]
  parameters: {k: 1}
