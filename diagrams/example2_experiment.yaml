# Records the plant of Example 2 through a noisy sensor. The seed draws the noise.
# The 15 sines are spread over 0.06 to 3 rad a sample, each moved at random by up to 0.03.
blockflow: 1
dt: 1.5
steps: 600
params:
  noise: 0.05
  omegas: [0.0682, 0.2562, 0.4525, 0.661, 0.9188, 1.1348, 1.3264, 1.5438,
           1.7426, 1.9761, 2.179, 2.3402, 2.6014, 2.762, 3.0138]
  phases: [1.1, 5.42, 3.4, 1.88, 2.66, 0.18, 0.78, 4.21,
           4.07, 3.87, 2.41, 6.27, 6.16, 4.31, 4.09]
  amplitude: 0.059281  # of each sine, for a peak of 0.5
blocks:
  u: {type: Multisine, amplitudes: $amplitude, omegas: $omegas / 1.5, phases: $phases}
  plant: {file: example2_plant, params: {initial: [1, 0]}}
  noise: {type: UniformNoise, low: -$noise, high: $noise}
  sensor: {type: Sum, signs: ++}
wires:
  - u -> plant -> sensor
  - noise -> sensor.u2
outputs: {u: u, y: sensor}
