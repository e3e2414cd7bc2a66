# The AFTI-16 aircraft, as in MathWorks' MPC example: pitch to 10 degrees with the angle of attack within 0.5.
# Added here: the range of actuator effectiveness.
format: 1
sample_time: 0.05
horizon: 10
states: [x1, x2, x3, x4]
inputs: [elevator, flaperon]
outputs: {attack: x2, pitch: x4}
parameters: {g: [0.9, 1.1]}
model:
  time: continuous
  A: '[-0.0151 -60.5651 0 -32.174; -0.0001 -1.3411 0.9929 0; 0.00018 43.2541 -0.86939 0; 0 0 1 0]'
  B: [[-2.516*g, -13.136*g], [-0.1689*g, -0.2514*g], [-17.251*g, -1.5766*g], [0, 0]]
constraints:
  state: {min: {attack: -0.5, pitch: -100}, max: {attack: 0.5, pitch: 100}}
  input: {min: -25, max: 25}
cost: {Q: {attack: 10^2, pitch: 10^2}, R: 0, rate: 0.1^2}
terminal: invariant
reference: {attack: 0, pitch: 10}
