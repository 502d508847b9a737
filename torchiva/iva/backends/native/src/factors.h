// The small matrices of whitening and back-projection, as in whitening.py, and their adjoints.
#pragma once

#include "gradients.h"

namespace {

// A direction this far below the item's mean power holds rounding noise, not sound.
constexpr float kSilence = 1e-7f;

// What whitening leaves behind, for the mixture at unit mean power.
template <class Mics>
struct Whitening {
  Matrix<Mics> matrix;      // Q.
  Matrix<Mics> inverse;     // Q⁻¹.
  Matrix<Mics> live;        // (I - D) Q, which makes the whitened data.
  Matrix<Mics> dead;        // The projector D on the directions that hold no sound.
  Matrix<Mics> components;  // Uᴴ, weakest first. Until whitening is done, the covariance.
  Lanes values[Mics::kMost], roots[Mics::kMost];  // The eigenvalues of C, and of Q⁻¹.
  Mask has_dead;
};

// U diag(values) Uᴴ.
template <class Mics>
NOINLINE Matrix<Mics> with_eigenvalues(Mics m, const Matrix<Mics>& rows, const Lanes* values) {
  Matrix<Mics> scaled = rows;
  for (int i = 0; i < m; ++i) scale(m, scaled[i], values[i]);
  return adjoint_product(m, m, m, rows, scaled);
}

// Fills in the whitening from the covariance. Returns whether that is ill-conditioned.
template <class Mics>
NOINLINE bool factorise(Mics m, const Matrix<Mics>& covariance, Whitening<Mics>& whitening) {
  Lanes *const values = whitening.values, *const roots = whitening.roots;
  Lanes inverse_roots[Mics::kMost], live[Mics::kMost], dead[Mics::kMost];
  eigenrows(m, covariance, values, whitening.components);
  const Lanes largest = values[m - 1], noise = max(8 * kEpsilon * largest, kSilence);
  const Lanes filling = largest > kSilence ? largest : splat(1);
  Mask blurred = {};
  for (int i = 0; i < m; ++i) {
    const Mask is_dead = values[i] <= noise;
    dead[i] = is_dead ? splat(1) : splat(0);
    roots[i] = sqrt(values[i] + dead[i] * filling);
    inverse_roots[i] = 1 / roots[i];
    live[i] = is_dead ? splat(0) : inverse_roots[i];
    blurred |= (dead[i] == 0) & (values[i] < 1e-3f * largest);
  }
  whitening.has_dead = dead[0] > 0;
  whitening.matrix = with_eigenvalues(m, whitening.components, inverse_roots);
  whitening.inverse = with_eigenvalues(m, whitening.components, roots);
  if (any(whitening.has_dead)) {
    whitening.live = with_eigenvalues(m, whitening.components, live);
    whitening.dead = with_eigenvalues(m, whitening.components, dead);
  } else {
    whitening.live = whitening.matrix;
    clear(m, m, whitening.dead);
  }
  return any(blurred);
}

// For close microphones, single precision blurs C's weak directions. From the covariance of z,
// this returns the matrix that makes z truly white.
template <class Mics>
NOINLINE Matrix<Mics> correction_for(Mics m, Matrix<Mics> excess, const Matrix<Mics>& dead) {
  Matrix<Mics> correction = identity(m);
  add_multiple(m, m, excess, splat(1), dead);
  add_multiple(m, m, excess, splat(-1), correction);
  // The series of (I + E)^(-1/2) to second order. It holds only while E is small.
  scale(m, m, excess, energy(m, m, excess) < 0.25f ? splat(1) : splat(0));
  add_multiple(m, m, correction, splat(-0.5f), excess);
  add_multiple(m, m, correction, splat(0.375f), product(m, m, excess, excess));
  return correction;
}

template <class Mics>
NOINLINE void refine(Mics m, const Matrix<Mics>& correction, Whitening<Mics>& whitening) {
  whitening.matrix = product(m, m, correction, whitening.matrix);
  whitening.live = product(m, m, correction, whitening.live);
  whitening.inverse = inner_products(m, m, whitening.inverse, dual_basis(m, m, correction));
}

// The gradients of the whitening's matrices.
template <class Mics>
struct FactorGradients {
  Matrix<Mics> matrix, inverse, components, live;
};

// For z = live × x, with x at unit mean power: the gradient of each frame of x is that of z taken
// back through `live`, plus G z, as the whitening depends on the frames too. This returns G × the
// number of frames. `moments` is Σ grad_z zᴴ, and `radial` is the loss's slope along x itself,
// for each microphone and bin, which the scaling to unit power takes out.
//
// The terms nearly cancel, so they are summed as the gradient of X in dQ = X Q, where all are of
// order one. With Ξ = Q dC Qᴴ and the roots r, X = -Ξ r[j] / (r[i] + r[j]) in C's eigenbasis.
template <class Mics>
NOINLINE Matrix<Mics> whitening_adjoint(Mics m, const Whitening<Mics>& whitening,
                                        Matrix<Mics> moments, const FactorGradients<Mics>* grad,
                                        Lanes radial) {
  const Matrix<Mics>& rows = whitening.components;
  const Lanes *const values = whitening.values, *const roots = whitening.roots;
  if (grad) add_multiple(m, m, moments, splat(1), inner_products(m, m, grad->live, whitening.live));
  add_multiple(m, m, moments, splat(-1), product(m, m, whitening.dead, moments));
  if (grad) {
    add_multiple(m, m, moments, splat(1), inner_products(m, m, grad->matrix, whitening.matrix));
    add_multiple(m, m, moments, splat(-1),
                 adjoint_product(m, m, m, whitening.inverse, grad->inverse));
  }
  const auto twice_hermitian = [&](Matrix<Mics> in_basis) {
    add_multiple(m, m, in_basis, splat(1), adjoint(m, m, m, in_basis));
    return adjoint_product(m, m, m, rows, product(m, m, in_basis, rows));
  };
  Matrix<Mics> in_basis = inner_products(m, m, product(m, m, rows, moments), rows);
  for (int i = 0; i < m; ++i) {
    for (int j = 0; j < m; ++j)
      in_basis[i][j] = in_basis[i][j] * (-roots[j] / (roots[i] + roots[j]));
  }
  Matrix<Mics> result = adjoint_product(m, m, m, whitening.matrix, twice_hermitian(in_basis));
  if (!grad) return result;

  in_basis = product(m, m, rows, grad->components);
  for (int i = 0; i < m; ++i) {
    for (int j = 0; j < m; ++j) {
      const Lanes size = max(max(values[i], values[j]), kNoiseFloor);
      in_basis[i][j] = in_basis[i][j] * (fading_reciprocal((values[j] - values[i]) / size) / size);
    }
  }
  Matrix<Mics> on_mixture = twice_hermitian(in_basis);
  for (int i = 0; i < m; ++i) on_mixture[i][i].re -= radial;
  add_multiple(m, m, result, splat(1), product(m, m, on_mixture, whitening.inverse));
  return result;
}

// For the filters gain × W × live: turns their gradient into W's, and returns that of `live`.
template <class Mics>
NOINLINE Matrix<Mics> live_filter_adjoint(Mics m, int n, const Whitening<Mics>& whitening,
                                          const Matrix<Mics>& w, float gain, Matrix<Mics>& grad) {
  scale(m, n, grad, splat(gain));
  const Matrix<Mics> grad_live = adjoint_product(m, n, m, w, grad);
  grad = product(m, n, grad, adjoint(m, m, m, whitening.live));
  return grad_live;
}

// W Q, its right inverse, and the filters that give each source as one microphone hears it.
template <class Mics>
struct Projection {
  Matrix<Mics> separating, mixing, demixing;
};

template <class Mics>
NOINLINE void project_back(Mics m, int n, const Whitening<Mics>& whitening, const Matrix<Mics>& w,
                           int ref_mic, Projection<Mics>& result) {
  const Matrix<Mics> dual = dual_basis(m, n, w);
  result.separating = product(m, n, w, whitening.matrix);
  for (int i = 0; i < m; ++i) {
    for (int k = 0; k < n; ++k) result.mixing[i][k] = inner(m, whitening.inverse[i], dual[k]);
  }
  for (int j = 0; j < m; ++j) {
    Complex missing = real(splat(j == ref_mic));
    for (int k = 0; k < n; ++k) {
      result.demixing[k][j] = result.mixing[ref_mic][k] * result.separating[k][j];
      missing = missing - result.demixing[k][j];
    }
    // Share out the rounding error, so that the sources add up to the reference.
    const Complex share = missing * splat(1.0f / n);
    for (int k = 0; n == m && k < n; ++k) result.demixing[k][j] = result.demixing[k][j] + share;
  }
}

// From the gradients of the projection, which it uses up, those of W, Q and Q⁻¹.
template <class Mics>
NOINLINE void project_back_adjoint(Mics m, int n, const Whitening<Mics>& whitening,
                                   const Matrix<Mics>& w, int ref_mic, Projection<Mics>& grad,
                                   Matrix<Mics>& grad_w, FactorGradients<Mics>& grad_factors) {
  Projection<Mics> result;
  project_back(m, n, whitening, w, ref_mic, result);
  for (int j = 0; n == m && j < m; ++j) {
    Complex mean = {};
    for (int k = 0; k < n; ++k) mean = mean + grad.demixing[k][j] * splat(1.0f / n);
    for (int k = 0; k < n; ++k) grad.demixing[k][j] = grad.demixing[k][j] - mean;
  }
  for (int k = 0; k < n; ++k) {
    Complex& heard = grad.mixing[ref_mic][k];
    heard = heard + inner(m, grad.demixing[k], result.separating[k]);
    add_multiple(m, grad.separating[k], conj(result.mixing[ref_mic][k]), grad.demixing[k]);
    for (int j = 0; j < m; ++j) grad_w[k][j] = inner(m, grad.separating[k], whitening.matrix[j]);
  }
  grad_factors.matrix = adjoint_product(m, n, m, w, grad.separating);
  const Matrix<Mics> dual = dual_basis(m, n, w);
  const Matrix<Mics> grad_dual = adjoint_product(m, m, n, grad.mixing, whitening.inverse);
  for (int i = 0; i < m; ++i) multiply(m, n, grad.mixing[i], dual, grad_factors.inverse[i]);
  for (int k = 0; k < n; ++k) dual_row_backward(m, n, w, dual, dual[k], grad_dual[k], grad_w);
}

}  // namespace
