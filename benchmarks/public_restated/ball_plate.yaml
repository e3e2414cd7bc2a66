# One axis of the ball and plate of the Multi-Parametric Toolbox 2, in cm.
# Added here: the range of k, the tilt error and the move.
format: 1
sample_time: 0.03
horizon: 10
states: [position, speed, tilt, tilt_rate]
inputs: [voltage]
outputs: {y: position}
parameters: {k: [630, 770]}
model:
  time: continuous
  A: [[0, 1, 0, 0], [0, 0, -k, 0], [0, 0, 0, 1], [0, 0, 0, -33.18]]
  B: {tilt_rate: 3.7921}
  disturbance: {Bw: {speed: -700}, bound: 0.002}
constraints:
  state: {min: [-30, -15, -15*pi/180, -1], max: [30, 15, 15*pi/180, 1]}
  input: {min: -10, max: 10}
cost: {Q: {y: 100}, R: 0.1}
terminal: invariant
reference: {y: 20}
