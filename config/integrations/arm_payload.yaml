# The two-link arm of arm.yaml, with a payload of up to 1.5 kg that the controller learns.
# G, the inverse of the mass matrix, is a fit in the payload. What the elbow's angle adds to it, and
# the Coriolis and centrifugal terms within the rate limits, are shares that may vary at any time.
format: 1
name: arm_payload
sample_time: 0.02
horizon: 10
states: [shoulder, elbow, shoulder_rate, elbow_rate]
inputs: [shoulder_torque, elbow_torque]
parameters:
  payload: [0, 1.5]
  e11: [-1, 1]
  e12: [-1, 1]
  e22: [-1, 1]
  r11: [-1, 1]
  r12: [-1, 1]
  r21: [-1, 1]
  r22: [-1, 1]
  g11: 0.0717 + 0.509/(1 + 0.14*payload) + (0.0135 + 0.0032*payload)*e11
  g12: -0.4961 + 0.4522/(1 + 0.15*payload) + (0.0215 + 0.0068*payload)*e12
  g22: 0.343 + 1.2533/(1 + 0.16*payload) + (0.0057 + 0.0097*payload)*e22
operating_point: {state: [0, 1.3, 0, 0]}
model:
  time: continuous
  constant: [payload]
  varying: [e11, e12, e22, r11, r12, r21, r22]
  A:
    shoulder: {shoulder_rate: 1}
    elbow: {elbow_rate: 1}
    shoulder_rate:
      shoulder_rate: -0.4*g11 + (0.002 + 0.023*payload)*r11
      elbow_rate: -0.2*g12 + (0.104 + 0.137*payload)*r12
    elbow_rate:
      shoulder_rate: -0.4*g12 + (0.096 + 0.116*payload)*r21
      elbow_rate: -0.2*g22 + (0.005 + 0.067*payload)*r22
  B: [[0, 0], [0, 0], [g11, g12], [g12, g22]]
  disturbance: {Bw: [[0, 0], [0, 0], [1, 0], [0, 1]], bound: [0.035, 0.04]} # dry friction
  latency: [0.016, 0.024]
  state_age: 0.014
estimation_error: [0.00001, 0.00001, 0.0002, 0.0002]
constraints:
  state: {min: [-1.5, 1.1, -1, -1], max: [1.5, 1.6, 1, 1]}
  input: {min: [-8, -3], max: [8, 3]}
cost:
  Q: [100, 100, 1, 1]
  R: [0.05, 0.2]
terminal: invariant
reference: [0, 1.3, 0, 0]
simulation: {initial_state: [0, 1.3, 0, 0]}
