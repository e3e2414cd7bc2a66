# A pole balanced on a cart whose drive sets its acceleration, as a stepper's does. SI units.
format: 1
name: cart_pole
sample_time: 0.05
horizon: 8
states: [position, velocity, angle, rate]
inputs: [acceleration]
parameters:
  g: 9.81
  length: [0.95, 1.05]
model:
  time: continuous
  dynamics:
    position: velocity
    velocity: acceleration
    angle: rate
    rate: (g*sin(angle) - acceleration*cos(angle))/length
constraints:
  state: {min: [-1, -1.5, -0.25, -1.5], max: [1, 1.5, 0.25, 1.5]}
  input: {min: -8, max: 8}
cost:
  Q: [10, 1, 10, 1]
  R: 0.1
terminal: invariant
reference: [0.5, 0, 0, 0]
simulation:
  initial_state: [0, 0, 0.15, 0]
  parameters: {length: 1}
