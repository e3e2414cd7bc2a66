# Autoware's kinematic lateral controller (autoware_mpc_lateral_controller defaults): 30 ms, with a delay of 0.24 s.
# Added here: the horizon, speed range, wheelbase, lane limits, curvature error and start.
format: 1
sample_time: 0.03
horizon: 20
states: [lateral, heading, steer]
inputs: [command]
parameters: {v: [5, 15], L: 2.79, tau: 0.27, steer_rate: 40*pi/180}
model:
  time: continuous
  latency: [0.24, 0.24]
  A: {lateral: {heading: v}, heading: {steer: v/L}, steer: {steer: -1/tau}}
  B: {steer: 1/tau}
  disturbance: {Bw: {heading: -v}, bound: 0.002}
constraints:
  state: {min: [-1.5, -0.5, -0.7], max: [1.5, 0.5, 0.7]}
  input: {min: -0.7, max: 0.7}
  rate: {min: -steer_rate*sample_time, max: steer_rate*sample_time}
cost:
  Q: {lateral: 1, heading: 0.3*10^2}
  R: 1 + 0.25*10^2
  P: {lateral: 1, heading: 0.1 + 0.3*10^2}
  rate: 0.1*10^2
terminal: invariant
simulation: {initial_state: {lateral: 0.5}}
