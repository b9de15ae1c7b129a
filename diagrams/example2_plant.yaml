# The bilinear system of the paper's Example 2, sampled every 1.5 s:
#   x1' = x2 + x2·u,   x2' = −x1 − 4·x2 − x1·u + u,   y = x1 − x2
blockflow: 1
params:
  initial: [0, 0]
inputs: [u]
blocks:
  bilinear:
    type: BilinearPlant
    A: [[0, 1], [-1, -4]]
    N: [[0, 1], [-1, 0]]
    B: [0, 1]
    C: [1, -1]
    initial: $initial
    period: 1.5
    step: 1e-4
wires:
  - u -> bilinear
outputs: {y: bilinear}
