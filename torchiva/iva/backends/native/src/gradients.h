// Backward rules of the small-matrix solvers, as in linalg/solvers.py.
//
// The gradient g of a complex value x is such that dL = Re Σ conj(g) dx. No result depends on the
// phase of an eigenvector, and where a gap is down to rounding noise the gradient fades to zero.
#pragma once

#include "polar.h"

namespace {

constexpr float kNoiseFloor = 8 * kEpsilon;

// 1 / gap, fading to zero at the noise floor.
INLINE Lanes fading_reciprocal(Lanes gap) {
  const Lanes ratio = (gap * (1 / kNoiseFloor)) * (gap * (1 / kNoiseFloor));
  return gap * ratio / (kNoiseFloor * kNoiseFloor * (1 + ratio * ratio));
}

// Takes `grad` back through normalise(row).
template <class Mics>
NOINLINE void normalise_backward(Mics m, const Complex* row, Complex* grad) {
  const Lanes factor = inverse_sqrt(energy(m, row));
  add_multiple(m, grad, real(-inner(m, grad, row).re * factor * factor), row);
  scale(m, grad, factor);
}

// For the smallest eigenrow u of A, du = -u dA (A - λ)⁺. Adds to A's gradient.
template <class Mics>
NOINLINE void eigenrow_backward(Mics m, const Matrix<Mics>& hermitian, const Complex* row,
                                const Complex* grad, Matrix<Mics>& grad_hermitian) {
  Complex change[Mics::kMost], again[Mics::kMost];
  multiply(m, m, row, hermitian, change);
  const Lanes value = inner(m, change, row).re;
  for (int j = 0; j < m; ++j) change[j] = -grad[j];
  add_multiple(m, change, inner(m, grad, row), row);
  if constexpr (Mics::kMost == 2) {
    scale(m, change, fading_reciprocal(trace(m, hermitian) - 2 * value));
  } else {
    Matrix<Mics> shifted = hermitian;
    add_outer(m, shifted, row, row);
    for (int i = 0; i < m; ++i) shifted[i][i].re += kNoiseFloor - value;
    const Cholesky<Mics> factor(m, shifted);
    factor.divide(m, change, change);
    factor.divide(m, change, again);
    add_multiple(m, change, real(splat(-kNoiseFloor)), again);  // gap / (gap + floor)²
  }
  add_outer(m, grad_hermitian, row, change);
}

// Takes `grad` back through make_unitary(w). With W = H U, a turn S of U solves
// H S + S H = dW Uᴴ - U dWᴴ, which is a division in the basis of H's eigenvectors.
template <class Mics>
NOINLINE void unitary_backward(Mics m, int n, const Matrix<Mics>& w, Matrix<Mics>& grad) {
  const OrthogonalRows<Mics> parts(m, n, w, 1e-3f);
  Matrix<Mics> unitary = w, turned, basis;
  make_unitary(m, n, unitary);
  Lanes singular[Mics::kMost];
  for (int i = 0; i < n; ++i) {
    singular[i] = sqrt(parts.energies[i]) * (1 / parts.kNorm);
    multiply(m, n, parts.turns[i], unitary, basis[i]);
    multiply(m, n, parts.turns[i], grad, turned[i]);
  }
  const Matrix<Mics> within = inner_products(m, n, turned, basis);
  for (int i = 0; i < n; ++i) {
    const Lanes outside = n < m ? fading_reciprocal(singular[i]) : Lanes{};
    scale(m, turned[i], outside);
    for (int j = 0; j < n; ++j) {
      const Complex turn =
          (within[i][j] - conj(within[j][i])) * fading_reciprocal(singular[i] + singular[j]);
      add_multiple(m, turned[i], turn - within[i][j] * outside, basis[j]);
    }
  }
  grad = adjoint_product(m, n, n, parts.turns, turned);
  scale(m, n, grad, parts.magnification * (1 / parts.kNorm));
}

// For `row`, a fixed combination of the rows of dual_basis(w): adds to W's gradient.
template <class Mics>
NOINLINE void dual_row_backward(Mics m, int n, const Matrix<Mics>& w, const Matrix<Mics>& dual,
                                const Complex* row, const Complex* grad, Matrix<Mics>& grad_w) {
  for (int j = 0; j < n; ++j) add_multiple(m, grad_w[j], -inner(m, dual[j], grad), row);
  if (n == m) return;
  Complex outside[Mics::kMost];
  copy(m, grad, outside);
  for (int j = 0; j < n; ++j) add_multiple(m, outside, -inner(m, grad, w[j]), dual[j]);
  for (int j = 0; j < n; ++j) add_multiple(m, grad_w[j], inner(m, dual[j], row), outside);
}

}  // namespace
