# A car follows its lane at any speed from 3 to 20 m/s. Its speed is measured, and the curvature
# of the road is previewed. The model, its delay and its weights are the defaults of Autoware's
# kinematic lateral controller (autoware_mpc_lateral_controller).
# Added here: the horizon, speed range, wheelbase, lane limits, curvature and accuracies.
format: 1
name: lane_keeping
sample_time: 0.03
horizon: 20
states: [lateral, heading, steer]
inputs: [command]
parameters: {v: [3, 20], L: 2.79, tau: 0.27, steer_rate: 40*pi/180}
model:
  time: continuous
  delay: 8
  A: {lateral: {heading: v}, heading: {steer: v/L}, steer: {steer: -1/tau}}
  B: {steer: 1/tau}
  disturbance: {names: [curvature], Bw: {heading: -v}, bound: 0.005} # radii from 200 m
  measured:
    v: {accuracy: 0.05, rate: 3}
    curvature: {accuracy: 0.0002}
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
