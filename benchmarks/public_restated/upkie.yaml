# The balancer of the Upkie wheeled biped (upkie/upkie, mpc_balancer.py): 50 steps of 20 ms.
# Added here: the leg-length range, the push and the start.
format: 1
sample_time: 0.02
horizon: 50
states: [position, pitch, velocity, pitch_rate]
inputs: [accel]
parameters:
  g: 9.81
  l: [0.9*0.58, 1.1*0.58]
  omega_squared: g/l
model:
  time: continuous
  A: {position: {velocity: 1}, pitch: {pitch_rate: 1}, pitch_rate: {pitch: omega_squared}}
  B: {velocity: 1, pitch_rate: -omega_squared/g}
  disturbance: {Bw: {pitch_rate: 1}, bound: 0.2}
constraints:
  state: {min: {pitch: -1, velocity: -3}, max: {pitch: 1, velocity: 3}}
  input: {min: -10, max: 10}
cost: {Q: 1e-3, R: 1e-3, P: 1}
terminal: invariant
simulation: {initial_state: {pitch: 0.2}}
