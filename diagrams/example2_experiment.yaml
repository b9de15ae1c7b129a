# Records the plant of Example 2 through a noisy sensor. The seed draws the noise.
# The 15 sines are spread over 0.06 to 3 rad a sample, each moved at random by up to 0.03.
# Of 1,000 such draws with random phases, this one gives theta1 the least variance under noise.
blockflow: 1
dt: 1.5
steps: 600
params:
  noise: 0.05
  omegas: [0.0483, 0.2803, 0.4974, 0.6937, 0.8885, 1.1039, 1.2947, 1.5377,
           1.7405, 1.9212, 2.1359, 2.3695, 2.57, 2.7869, 2.9726]
  phases: [6.09, 4.13, 0.9, 0.19, 0.93, 6.13, 4.26, 0.62,
           4.49, 2.35, 1.59, 2.53, 4.87, 0.14, 5.31]
  amplitude: 0.072398  # of each sine, for a peak of 0.5
blocks:
  u: {type: Multisine, amplitudes: $amplitude, omegas: $omegas / 1.5, phases: $phases}
  plant: {file: example2_plant, params: {initial: [1, 0]}}
  noise: {type: UniformNoise, low: -$noise, high: $noise}
  sensor: {type: Sum, signs: ++}
wires:
  - u -> plant -> sensor
  - noise -> sensor.u2
outputs: {u: u, y: sensor}
