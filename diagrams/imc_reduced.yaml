# u = P1⁻¹(r − y + P1(u)): Theorem 2 of the paper, which is `imc` with P2 cancelled.
# Its algebraic loop has a solution only with a plant whose y(k) depends on u(k).
# For any other plant, use `imc_sampled`.
blockflow: 1
params:
  model: {fit: example1_experiment, memory: 5, dt: null}
inputs: [r, y]
blocks:
  error: {type: Sum, signs: +-}
  v: {type: Sum, signs: ++}
  p1_inverse: {type: P1Inverse, model: $model}
  p1: {type: P1, model: $model}
wires:
  - r -> error -> v -> p1_inverse
  - y -> error.u2
  - p1_inverse -> p1 -> v.u2
outputs: {u: p1_inverse}
