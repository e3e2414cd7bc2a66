# An arm that hangs at the angle zero, and swings up to 1 rad against gravity. SI units.
# Its mass is known to ±10%. Without torque it falls: see "The safe input" in docs/nonlinear.md.
format: 1
name: gravity_arm
sample_time: 0.02
horizon: 20
states: [angle, rate]
inputs: [torque]
parameters:
  mass: [0.9, 1.1]
  length: 0.5
  g: 9.81
  damping: 0.1
  inertia: 0.05 + mass*length^2 # of the rotor and the arm
model:
  time: continuous
  dynamics:
    angle: rate
    rate: (torque - mass*g*length*sin(angle) - damping*rate)/inertia
constraints:
  state: {min: {angle: -1.2, rate: -2}, max: {angle: 1.2, rate: 2}}
  input: {min: -8, max: 8}
cost:
  Q: {angle: 100, rate: 1}
  R: 0.01
terminal: invariant
reference: {angle: 1}
simulation: {initial_state: [0, 0]}
