// The adjoint of each rule in rules.h, from the equations that the rule's result satisfies.
//
// Each takes the W that the rule was given, and replays the rule on it. `grad.w` comes in as the
// gradient of the result and leaves as that of W. The covariances' sizes count as constants.
#pragma once

#include "gradients.h"
#include "rules.h"

namespace {

template <class Mics>
struct RuleGradients {
  Matrix<Mics> w;
  Matrix<Mics> shape[Mics::kMost];  // Only the Hermitian part counts.
  Lanes shift[Mics::kMost];
};

template <class Mics>
void evd_adjoint(Mics m, int n, const Covariances<Mics>& v, Matrix<Mics>& w,
                 RuleGradients<Mics>& grad) {
  smallest_eigenrows(m, n, v.shape, w);
  unitary_backward(m, n, w, grad.w);
  for (int k = 0; k < n; ++k) eigenrow_backward(m, v.shape[k], w[k], grad.w[k], grad.shape[k]);
  clear(m, n, grad.w);
}

// The rotated rows a and b keep a × contrast × bᴴ = 0. This takes their gradients back to the rows
// before the rotation. The contrast's gradient is aᴴ × `coupled`.
template <class Mics>
NOINLINE void rotation_adjoint(Mics m, const Matrix<Mics>& contrast, const Rotation& rotation,
                               const Complex* a, const Complex* b, Complex* grad_a, Complex* grad_b,
                               Complex* coupled) {
  Complex from_a[Mics::kMost], from_b[Mics::kMost];
  multiply(m, m, a, contrast, from_a);
  multiply(m, m, b, contrast, from_b);
  const Lanes gap = inner(m, from_b, b).re - inner(m, from_a, a).re;
  const Complex coupling = (inner(m, a, grad_b) - inner(m, grad_a, b)) * fading_reciprocal(gap);
  add_multiple(m, grad_a, coupling, from_b);
  add_multiple(m, grad_b, conj(coupling), from_a);
  rotate_back(m, rotation, grad_a, grad_b);
  for (int j = 0; j < m; ++j) coupled[j] = coupling * b[j];
}

// `w` is as turn_outwards found it.
template <class Mics>
NOINLINE void turn_outwards_adjoint(Mics m, int n, const Matrix<Mics>& shape, const Matrix<Mics>& w,
                                    int k, RuleGradients<Mics>& grad) {
  constexpr int kMost = Mics::kMost;
  Complex steepest[kMost], a[kMost], b[kMost], grad_a[kMost] = {}, grad_b[kMost] = {}, row[kMost];
  const Mask moves = steepest_outside(m, n, shape, w, k, steepest);
  copy(m, w[k], a);
  copy(m, steepest, b);
  normalise(m, b);
  const Rotation rotation = rotate_best(m, shape, a, b);

  swap_where(m, moves, grad.w[k], grad_a);
  rotation_adjoint(m, shape, rotation, a, b, grad_a, grad_b, row);
  add_outer(m, grad.shape[k], a, row);
  normalise_backward(m, steepest, grad_b);
  // Through both projections: one alone would magnify what leads away from orthonormal rows.
  for (int j = 0; j < n; ++j) add_multiple(m, grad.w[j], -inner(m, w[j], grad_b), steepest);
  project_out(m, n, w, grad_b);
  multiply(m, m, w[k], shape, row);
  for (int j = 0; j < n; ++j) add_multiple(m, grad.w[j], -inner(m, w[j], row), grad_b);
  add_outer(m, grad.shape[k], w[k], grad_b);
  multiply(m, m, grad_b, shape, row);
  for (int j = 0; j < m; ++j) grad.w[k][j] = grad.w[k][j] + grad_a[j] + row[j];
}

template <class Mics>
void pairwise_adjoint(Mics m, int n, const Covariances<Mics>& v, Matrix<Mics>& w,
                      RuleGradients<Mics>& grad) {
  Rotation rotations[Mics::kMost * (Mics::kMost - 1) / 2];
  int count = 0;
  for (int a = 0; a < n; ++a) {
    for (int b = a + 1; b < n; ++b) {
      rotations[count++] = rotate_best(m, Contrast<Mics>(m, v, a, b).matrix, w[a], w[b]);
    }
  }
  if (n < m) {
    const Matrix<Mics> before = w;
    for (int k = 0; k < n - 1; ++k) turn_outwards(m, n, v.shape[k], w, k);
    for (int k = n - 1; k >= 0; --k) {
      copy(m, before[k], w[k]);
      turn_outwards_adjoint(m, n, v.shape[k], w, k, grad);
    }
  }
  for (int a = n - 2; a >= 0; --a) {
    for (int b = n - 1; b > a; --b) {
      const Contrast<Mics> contrast(m, v, a, b);
      const Rotation& rotation = rotations[--count];
      Complex coupled[Mics::kMost], shared[Mics::kMost];
      rotation_adjoint(m, contrast.matrix, rotation, w[a], w[b], grad.w[a], grad.w[b], coupled);
      for (int j = 0; j < m; ++j) shared[j] = coupled[j] * contrast.share_a;
      add_outer(m, grad.shape[a], w[a], shared);
      scale(m, coupled, -contrast.share_b);
      add_outer(m, grad.shape[b], w[a], coupled);
      rotate_back(m, rotation, w[a], w[b]);
    }
  }
}

template <class Mics>
void fixed_point_adjoint(Mics m, int n, const Covariances<Mics>& v, const Matrix<Mics>& w,
                         RuleGradients<Mics>& grad) {
  Matrix<Mics> stepped = w;
  const Lanes largest = newton_step(m, n, v, stepped);
  unitary_backward(m, n, stepped, grad.w);
  for (int k = 0; k < n; ++k) {
    grad.shift[k] = inner(m, grad.w[k], w[k]).re / largest;
    Complex pulled[Mics::kMost] = {};
    for (int j = 0; j < m; ++j) pulled[j] = grad.w[k][j] * (-v.size[k] / largest);
    add_outer(m, grad.shape[k], w[k], pulled);
  }
  newton_step(m, n, v, grad.w);  // It is linear and self-adjoint.
}

// A row of iterative projection, at the scale u × shape × uᴴ = 1. Its image h = u × shape lies in
// the directions that the other rows leave free.
template <class Mics>
struct ProjectedRow {
  Cholesky<Mics> factor;
  Complex u[Mics::kMost], h[Mics::kMost];
  Complex grad_h[Mics::kMost];

  // Takes the row's gradient, and leaves zeros in its place.
  NOINLINE ProjectedRow(Mics m, const Covariances<Mics>& v, int k, const Complex* row,
                        Complex* grad)
      : factor(m, v.shape[k]) {
    const Lanes root = sqrt(v.size[k]);
    for (int j = 0; j < m; ++j) u[j] = row[j] * root;
    multiply(m, m, u, v.shape[k], h);
    scale(m, grad, 1 / root);
    factor.divide(m, grad, grad_h);
    for (int j = 0; j < m; ++j) grad[j] = Complex{};
  }

  // Adds to the shape's gradient, and finishes that of h. `along` is Re(grad_h × hᴴ) as it was
  // at first, which the unit variance takes out.
  NOINLINE void finish(Mics m, Lanes along, Matrix<Mics>& grad_shape) {
    Complex pulled[Mics::kMost] = {};
    for (int j = 0; j < m; ++j) pulled[j] = u[j] * (0.5f * along) - grad_h[j];
    add_outer(m, grad_shape, u, pulled);
    add_multiple(m, grad_h, real(-along), u);
  }
};

// With `normalize`, the gradient is that of the result's unit rows.
template <class Mics>
void ip_adjoint(Mics m, int n, const Covariances<Mics>& v, bool normalize, Matrix<Mics>& w,
                RuleGradients<Mics>& grad) {
  const Matrix<Mics> before = w;
  ip(m, n, v, w);
  for (int k = 0; normalize && k < n; ++k) normalise_backward(m, w[k], grad.w[k]);
  for (int k = n - 1; k >= 0; --k) {
    ProjectedRow<Mics> row(m, v, k, w[k], grad.w[k]);
    row.finish(m, inner(m, row.grad_h, row.h).re, grad.shape[k]);
    copy(m, before[k], w[k]);
    dual_row_backward(m, n, w, dual_basis(m, n, w), row.h, row.grad_h, grad.w);
  }
}

// The two rows share out their plane so that a.h × shape⁻¹ × b.hᴴ = 0 for both sources' shapes.
template <class Mics>
NOINLINE void pair_adjoint(Mics m, ProjectedRow<Mics>& a, ProjectedRow<Mics>& b,
                           Matrix<Mics>& grad_shape_a, Matrix<Mics>& grad_shape_b) {
  Complex b_over_a[Mics::kMost], a_over_b[Mics::kMost];
  a.factor.divide(m, b.h, b_over_a);
  b.factor.divide(m, a.h, a_over_b);
  const Lanes mu = inner(m, b_over_a, b.h).re, nu = inner(m, a_over_b, a.h).re;
  const Lanes sum = mu * nu + 1, inverse = fading_reciprocal((mu * nu - 1) / sum) / sum;
  const Lanes along_a = inner(m, a.grad_h, a.h).re, along_b = inner(m, b.grad_h, b.h).re;
  const Complex towards_b = inner(m, a.grad_h, b.h), towards_a = inner(m, a.h, b.grad_h);
  const Complex under_a = (towards_a - towards_b * nu) * inverse;
  const Complex under_b = (towards_b - towards_a * mu) * inverse;
  add_multiple(m, a.grad_h, under_a, b_over_a);
  add_multiple(m, b.grad_h, conj(under_b), a_over_b);
  a.finish(m, along_a, grad_shape_a);
  b.finish(m, along_b, grad_shape_b);
  add_multiple(m, a.grad_h, under_b, b.u);
  add_multiple(m, b.grad_h, conj(under_a), a.u);
}

// ip2 for one source: the smallest eigenrow at unit variance.
template <class Mics>
NOINLINE void extraction_adjoint(Mics m, const Covariances<Mics>& v, const Complex* row,
                                 RuleGradients<Mics>& grad) {
  Complex unit[Mics::kMost], pulled[Mics::kMost];
  copy(m, row, unit);
  normalise(m, unit);
  const Lanes along = inner(m, grad.w[0], row).re;
  for (int j = 0; j < m; ++j) pulled[j] = row[j] * v.size[0] * (-0.5f * along);
  add_outer(m, grad.shape[0], row, pulled);
  scale(m, grad.w[0], inner(m, row, unit).re);
  eigenrow_backward(m, v.shape[0], unit, grad.w[0], grad.shape[0]);
  clear(m, 1, grad.w);
}

template <class Mics>
void ip2_adjoint(Mics m, int n, const Covariances<Mics>& v, bool normalize, Matrix<Mics>& w,
                 RuleGradients<Mics>& grad) {
  const int n_pairs = n > 2 ? n : n - 1;
  Matrix<Mics> before[2];
  for (int a = 0; a < n_pairs; ++a) {
    for (int i = 0; i < 2; ++i) copy(m, w[(a + i) % n], before[i][a]);
    project_pair(m, n, v, w, a);
  }
  if (n == 1) ip2(m, n, v, w);
  for (int k = 0; normalize && k < n; ++k) normalise_backward(m, w[k], grad.w[k]);
  if (n == 1) extraction_adjoint(m, v, w[0], grad);
  for (int a = n_pairs - 1; a >= 0; --a) {
    const int b = (a + 1) % n;
    ProjectedRow<Mics> first(m, v, a, w[a], grad.w[a]), second(m, v, b, w[b], grad.w[b]);
    pair_adjoint(m, first, second, grad.shape[a], grad.shape[b]);
    if (n == m && n == 2) return;  // The plane is the whole space, whatever W was.
    for (int i = 0; i < 2; ++i) copy(m, before[i][a], w[(a + i) % n]);
    const Matrix<Mics> dual = dual_basis(m, n, w);
    dual_row_backward(m, n, w, dual, first.h, first.grad_h, grad.w);
    dual_row_backward(m, n, w, dual, second.h, second.grad_h, grad.w);
  }
}

}  // namespace
