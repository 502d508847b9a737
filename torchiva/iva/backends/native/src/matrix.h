// Small complex matrices, one in each lane. A row is a plain array of Complex.
#pragma once

#include "lanes.h"

namespace {

struct alignas(kComplexAlignment) Complex {
  Lanes re, im;

  Complex() = default;
  INLINE Complex(Lanes re, Lanes im) : re(re), im(im) {}
  // GCC's own copies of so large a structure go through memory.
  INLINE Complex(const Complex& other) : re(other.re), im(other.im) {}
  INLINE void operator=(const Complex& other) { re = other.re, im = other.im; }
};

INLINE Complex in_register(Complex a) { return {in_register(a.re), in_register(a.im)}; }
INLINE Complex real(Lanes value) { return {value, Lanes{}}; }
INLINE Complex conj(Complex a) { return {a.re, -a.im}; }
INLINE Complex operator-(Complex a) { return {-a.re, -a.im}; }
INLINE Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
INLINE Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
INLINE Complex operator*(Complex a, Lanes b) { return {a.re * b, a.im * b}; }
INLINE Complex operator*(Complex a, Complex b) {
  return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
INLINE Lanes norm(Complex a) { return a.re * a.re + a.im * a.im; }
INLINE Complex where(Mask mask, Complex a, Complex b) {
  return {mask ? a.re : b.re, mask ? a.im : b.im};
}

// sum + a b, in the order that makes four fused multiply-adds.
INLINE Complex plus_product(Complex sum, Complex a, Complex b) {
  return {sum.re + a.re * b.re - a.im * b.im, sum.im + a.re * b.im + a.im * b.re};
}

// a / |a|, and 1 for zero.
INLINE Complex phase_of(Complex a) {
  const Lanes size = norm(a);
  return where(size < kTiny, real(splat(1)), a * inverse_sqrt(size));
}

// The number of microphones, known to the compiler...
template <int Count>
struct FixedMics {
  static constexpr int kMost = Count, count = Count;
  constexpr operator int() const { return Count; }
};

// ...or only at run time.
struct ManyMics {
  static constexpr int kMost = 16;
  int count;
  operator int() const { return count; }
};

// Up to M rows of M columns. A function that takes `n` uses the first n rows.
template <class Mics>
struct Matrix {
  SquareArray<Complex, Mics::kMost> rows;
  INLINE Complex* operator[](int i) { return rows[i]; }
  INLINE const Complex* operator[](int i) const { return rows[i]; }
};

// a bᴴ.
template <class Mics>
INLINE Complex inner(Mics m, const Complex* a, const Complex* b) {
  // Four short chains of additions keep the multipliers busier than two long ones.
  Complex by_re = a[0] * b[0].re, by_im = a[0] * b[0].im;
  UNROLL for (int j = 1; j < m.count; ++j) by_re = by_re + a[j] * b[j].re,
                                           by_im = by_im + a[j] * b[j].im;
  return {by_re.re + by_im.im, by_re.im - by_im.re};
}

template <class Mics>
INLINE Lanes energy(Mics m, const Complex* row) {
  Lanes re = {}, im = {};
  UNROLL for (int j = 0; j < m.count; ++j) re += row[j].re * row[j].re, im += row[j].im * row[j].im;
  return re + im;
}

template <class Mics>
INLINE void copy(Mics m, const Complex* from, Complex* to) {
  for (int j = 0; j < m; ++j) to[j] = from[j];
}

template <class Mics>
INLINE void scale(Mics m, Complex* row, Lanes factor) {
  UNROLL for (int j = 0; j < m.count; ++j) row[j] = row[j] * factor;
}

template <class Mics>
INLINE void normalise(Mics m, Complex* row) {
  scale(m, row, inverse_sqrt(energy(m, row)));
}

// row += factor * other.
template <class Mics>
INLINE void add_multiple(Mics m, Complex* row, Complex factor, const Complex* other) {
  UNROLL for (int j = 0; j < m.count; ++j) row[j] = plus_product(row[j], factor, other[j]);
}

// Removes from `row` its parts along the first n rows of an orthonormal basis.
template <class Mics>
NOINLINE void project_out(Mics m, int n, const Matrix<Mics>& basis, Complex* row) {
  for (int k = 0; k < n; ++k) add_multiple(m, row, -inner(m, row, basis[k]), basis[k]);
}

// result = row × matrix, for a row of n entries.
template <class Mics>
NOINLINE void multiply(Mics m, int n, const Complex* row, const Matrix<Mics>& matrix,
                       Complex* __restrict result) {
  Complex sums[Mics::kMost];
  UNROLL for (int j = 0; j < m.count; ++j) sums[j] = row[0] * matrix[0][j];
  for (int k = 1; k < n; ++k) add_multiple(m, sums, row[k], matrix[k]);
  UNROLL for (int j = 0; j < m.count; ++j) result[j] = sums[j];
}

// row × frame, without conjugation.
template <class Mics>
INLINE Complex filtered(Mics m, const Complex* row, const Complex* frame) {
  Complex by_re = row[0] * frame[0].re, by_im = row[0] * frame[0].im;
  UNROLL for (int j = 1; j < m.count; ++j) {
    by_re = by_re + row[j] * frame[j].re;
    by_im = by_im + row[j] * frame[j].im;
  }
  return {by_re.re - by_im.im, by_re.im + by_im.re};
}

// The first n rows of a × b.
template <class Mics>
Matrix<Mics> product(Mics m, int n, const Matrix<Mics>& a, const Matrix<Mics>& b) {
  Matrix<Mics> result;
  for (int i = 0; i < n; ++i) multiply(m, m, a[i], b, result[i]);
  return result;
}

// aᴴ × b, for a with n rows and `columns` columns.
template <class Mics>
NOINLINE Matrix<Mics> adjoint_product(Mics m, int n, int columns, const Matrix<Mics>& a,
                                      const Matrix<Mics>& b) {
  Matrix<Mics> result;
  for (int i = 0; i < columns; ++i) {
    Complex column[Mics::kMost];
    for (int k = 0; k < n; ++k) column[k] = conj(a[k][i]);
    multiply(m, n, column, b, result[i]);
  }
  return result;
}

template <class Mics>
NOINLINE Matrix<Mics> identity(Mics m) {
  Matrix<Mics> result;
  for (int i = 0; i < m; ++i) {
    for (int j = 0; j < m; ++j) result[i][j] = real(splat(i == j));
  }
  return result;
}

template <class Mics>
NOINLINE void clear(Mics m, int n, Matrix<Mics>& matrix) {
  for (int i = 0; i < n; ++i) {
    for (int j = 0; j < m; ++j) matrix[i][j] = Complex{};
  }
}

template <class Mics>
INLINE Lanes trace(Mics m, const Matrix<Mics>& hermitian) {
  Lanes sum = hermitian[0][0].re;
  UNROLL for (int i = 1; i < m.count; ++i) sum += hermitian[i][i].re;
  return sum;
}

// The squared Frobenius norm.
template <class Mics>
NOINLINE Lanes energy(Mics m, int n, const Matrix<Mics>& matrix) {
  Lanes sum = {};
  for (int i = 0; i < n; ++i) sum += energy(m, matrix[i]);
  return sum;
}

template <class Mics>
NOINLINE void scale(Mics m, int n, Matrix<Mics>& matrix, Lanes factor) {
  for (int i = 0; i < n; ++i) scale(m, matrix[i], factor);
}

// matrix += factor * other, in n rows.
template <class Mics>
NOINLINE void add_multiple(Mics m, int n, Matrix<Mics>& matrix, Lanes factor,
                           const Matrix<Mics>& other) {
  for (int i = 0; i < n; ++i) {
    for (int j = 0; j < m; ++j) matrix[i][j] = matrix[i][j] + other[i][j] * factor;
  }
}

// The first `columns` rows of aᴴ, for a with n rows.
template <class Mics>
NOINLINE Matrix<Mics> adjoint(Mics, int n, int columns, const Matrix<Mics>& a) {
  Matrix<Mics> result;
  for (int i = 0; i < columns; ++i) {
    for (int k = 0; k < n; ++k) result[i][k] = conj(a[k][i]);
  }
  return result;
}

// a × bᴴ, for n rows of each.
template <class Mics>
NOINLINE Matrix<Mics> inner_products(Mics m, int n, const Matrix<Mics>& a, const Matrix<Mics>& b) {
  Matrix<Mics> result;
  for (int i = 0; i < n; ++i) {
    for (int j = 0; j < n; ++j) result[i][j] = inner(m, a[i], b[j]);
  }
  return result;
}

// matrix += aᴴ b, for two rows.
template <class Mics>
NOINLINE void add_outer(Mics m, Matrix<Mics>& matrix, const Complex* a, const Complex* b) {
  for (int i = 0; i < m; ++i) add_multiple(m, matrix[i], conj(a[i]), b);
}

// (W Wᴴ)⁻¹ W, the adjoint of the right inverse: row k is orthogonal to all of W's but the k-th.
// Gram-Schmidt does not square the condition number.
template <class Mics>
NOINLINE Matrix<Mics> dual_basis(Mics m, int n, const Matrix<Mics>& matrix) {
  Matrix<Mics> basis, record = identity(m);
  for (int i = 0; i < n; ++i) {
    copy(m, matrix[i], basis[i]);
    for (int k = 0; k < i; ++k) {
      const Complex overlap = -inner(m, basis[i], basis[k]);
      add_multiple(m, basis[i], overlap, basis[k]);
      add_multiple(m, record[i], overlap, record[k]);
    }
    const Lanes factor = inverse_sqrt(energy(m, basis[i]));
    scale(m, basis[i], factor);
    scale(m, record[i], factor);
  }
  return adjoint_product(m, n, n, record, basis);
}

// The factor L of a positive definite V = L Lᴴ with unit trace.
template <class Mics>
struct Cholesky {
  Matrix<Mics> lower;  // The diagonal holds reciprocals.

  Cholesky() = default;
  NOINLINE Cholesky(Mics m, const Matrix<Mics>& hermitian) {
    for (int i = 0; i < m; ++i) {
      solve_adjoint(i, hermitian[i], lower[i]);
      Lanes pivot = hermitian[i][i].re;
      for (int j = 0; j < i; ++j) pivot -= norm(lower[i][j]);
      lower[i][i].re = inverse_sqrt(max(pivot, kEpsilon));
    }
  }

  // result = row L⁻ᴴ, in the first `count` entries.
  NOINLINE void solve_adjoint(int count, const Complex* row, Complex* result) const {
    for (int j = 0; j < count; ++j) {
      Complex rest = row[j];
      for (int i = 0; i < j; ++i) rest = plus_product(rest, -result[i], conj(lower[j][i]));
      result[j] = rest * lower[j][j].re;
    }
  }

  // result = row L⁻¹.
  void solve(int count, const Complex* row, Complex* result) const {
    for (int j = count - 1; j >= 0; --j) {
      Complex rest = row[j];
      for (int i = count - 1; i > j; --i) rest = plus_product(rest, -result[i], lower[i][j]);
      result[j] = rest * lower[j][j].re;
    }
  }

  // result = row V⁻¹.
  NOINLINE void divide(Mics m, const Complex* row, Complex* result) const {
    Complex half[Mics::kMost];
    solve_adjoint(m, row, half);
    solve(m, half, result);
  }
};

// A Hermitian matrix packs into M² real entries: the lower triangle's two parts, then the diagonal.
constexpr int off_diagonal_entry(int i, int j) { return i * (i - 1) + 2 * j; }
constexpr int diagonal_entry(int m, int i) { return m * (m - 1) + i; }

// Calls visit(entry, value) for the packed entries of z zᴴ. `Real` may be wider than Lanes.
template <class Real, class Mics, class Visit>
INLINE void visit_outer_product(Mics m, const Complex* z, const Visit& visit) {
  UNROLL for (int i = 0; i < m.count; ++i) {
    const Real re = z[i].re, im = z[i].im;
    visit(diagonal_entry(m, i), re * re + im * im);
    UNROLL for (int j = 0; j < i; ++j) {
      visit(off_diagonal_entry(i, j), re * z[j].re + im * z[j].im);
      visit(off_diagonal_entry(i, j) + 1, im * z[j].re - re * z[j].im);
    }
  }
}

// A *form* is the function Re(zᴴ G z) + c of a frame z. It is kept as its coefficients on the
// packed entries of z zᴴ, and then c.
constexpr int form_size(int m) { return m * m + 1; }

template <class Mics, class Form>
NOINLINE void pack_form(Mics m, const Matrix<Mics>& g, Lanes factor, Lanes constant, Form form) {
  for (int i = 0; i < m; ++i) {
    form[diagonal_entry(m, i)] = g[i][i].re * factor;
    for (int j = 0; j < i; ++j) {
      const Complex entry = (g[i][j] + conj(g[j][i])) * factor;
      form[off_diagonal_entry(i, j)] = entry.re;
      form[off_diagonal_entry(i, j) + 1] = entry.im;
    }
  }
  form[m * m] = constant;
}

// The form factor × |row × z|².
template <class Mics, class Form>
INLINE void pack_power_form(Mics m, const Complex* row, Lanes factor, Form form) {
  UNROLL for (int i = 0; i < m.count; ++i) {
    form[diagonal_entry(m, i)] = norm(row[i]) * factor;
    UNROLL for (int j = 0; j < i; ++j) {
      const Complex entry = row[j] * conj(row[i]) * (2 * factor);
      form[off_diagonal_entry(i, j)] = entry.re;
      form[off_diagonal_entry(i, j) + 1] = entry.im;
    }
  }
  form[m * m] = Lanes{};
}

// The gradient (G + Gᴴ) z of a form, whose coefficients `entry(e)` gives.
template <class Mics, class Entry>
INLINE void form_gradient(Mics m, Entry entry, const Complex* z, Complex* gradient) {
  UNROLL for (int i = 0; i < m.count; ++i) {
    gradient[i] = z[i] * (2 * entry(diagonal_entry(m, i)));
    UNROLL for (int j = 0; j < i; ++j) {
      const Complex c = {entry(off_diagonal_entry(i, j)), entry(off_diagonal_entry(i, j) + 1)};
      gradient[i] = plus_product(gradient[i], c, z[j]);
      gradient[j] = plus_product(gradient[j], conj(c), z[i]);
    }
  }
}

}  // namespace
