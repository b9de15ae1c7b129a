# The inverse of a model, u = P1⁻¹(v − P2(u)): Figure 2 of the paper. It is an algebraic loop.
blockflow: 1
params:
  model: {fit: example1_experiment, memory: 5, dt: null}
inputs: [v]
blocks:
  linear_part: {type: Sum, signs: +-}
  p1_inverse: {type: P1Inverse, model: $model}
  p2: {type: P2, model: $model}
wires:
  - v -> linear_part -> p1_inverse
  - p1_inverse -> p2 -> linear_part.u2
outputs: {u: p1_inverse}
