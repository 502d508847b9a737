// The kernels on small matrices: a thread for each bin, running the CPU kernel's own code.
#pragma once

#include "views.h"

KERNEL(find_factors, Extent extent, View<double> partial, WhiteningViews views) {
  const BinThread thread(extent);
  if (!thread.has_bin) return;
  const double level = read(views.scale + thread.item);
  Whitening<Mics> whitening;
  factorise(Mics{}, thread.hermitian(partial, 0, thread.per_frame() / (level * level)), whitening);
  thread.write_factors(views, whitening);
  thread.write(views.dead, whitening.dead);
  thread.write(views.components, adjoint(Mics{}, MICS, MICS, whitening.components));
  for (int i = 0; i < MICS; ++i) {
    thread.set(views.spectrum, 0, i, whitening.values[i]);
    thread.set(views.spectrum, 0, MICS + i, whitening.roots[i]);
  }
  thread.set(views.spectrum, 0, 2 * MICS, float(whitening.has_dead));
}

// From the partial sums of z zᴴ, finds what whitens z once more, and works that into the factors.
KERNEL(refine_factors, Extent extent, Reals partial, WhiteningViews views, Complexes result) {
  const BinThread thread(extent);
  if (!thread.has_bin) return;
  const Square correction = correction_for(Mics{}, thread.hermitian(partial, 0, thread.per_frame()),
                                           thread.matrix(views.dead));
  Whitening<Mics> whitening;
  thread.read_factors(views, whitening);
  refine(Mics{}, correction, whitening);
  thread.write_factors(views, whitening);
  thread.write(result, correction);
}

// `partial` is what `covariances` made of the powers' gradient. A thread takes one source.
KERNEL(powers_backward, Extent extent, Complexes demixing, Band band, Reals partial,
       Complexes grad_demixing, Reals forms) {
  const BinThread thread(extent, extent.n_src);
  if (!thread.has_bin) return;
  const int k = thread.channel;
  const float share = 1.0f / band_size(band, thread.bin, extent.n_bins);
  Complex row[MICS], grad[MICS] = {};
  thread.read_row(demixing, k, row);
  if (forms.data) pack_power_form(Mics{}, row, share, thread.form(forms, k));
  if (!grad_demixing.data) return;
  add_power_gradient(Mics{}, row, thread.hermitian(partial, k, share), 1, grad);
  for (int j = 0; j < MICS; ++j) thread.set(grad_demixing, k, j, grad[j]);
}

KERNEL(invert, Extent extent, WhiteningViews views, Complexes rows, int64_t ref_mic,
       Complexes separating, Complexes mixing, Complexes demixing) {
  const BinThread thread(extent);
  if (!thread.has_bin) return;
  const int n = extent.n_src;
  Whitening<Mics> whitening;
  Projection<Mics> result;
  thread.read_factors(views, whitening);
  project_back(Mics{}, n, whitening, thread.matrix(rows, n), ref_mic, result);
  thread.write(separating, result.separating, n);
  thread.write(mixing, result.mixing, MICS, n);
  thread.write(demixing, result.demixing, n);
}

KERNEL(invert_backward, Extent extent, WhiteningViews views, Complexes rows, int64_t ref_mic,
       Complexes grad_separating, Complexes grad_mixing, Complexes grad_demixing,
       Complexes grad_whitening, Complexes grad_colouring, Complexes grad_rows) {
  const BinThread thread(extent);
  if (!thread.has_bin) return;
  const int n = extent.n_src;
  Whitening<Mics> whitening;
  thread.read_factors(views, whitening);
  Projection<Mics> given = {thread.matrix(grad_separating, n), thread.matrix(grad_mixing, MICS, n),
                            thread.matrix(grad_demixing, n)};
  Square grad_w;
  FactorGradients<Mics> factors;
  project_back_adjoint(Mics{}, n, whitening, thread.matrix(rows, n), ref_mic, given, grad_w,
                       factors);
  thread.write(grad_whitening, factors.matrix);
  thread.write(grad_colouring, factors.inverse);
  thread.write(grad_rows, grad_w, n);
}

// `partial` holds the moments of the sources' gradient and the mixture. If W acted on z, this also
// writes the live factor's gradient, and the filters that W stands for.
KERNEL(filter_backward, Extent extent, WhiteningViews views, Complexes rows, Reals partial,
       Complexes grad_rows, Complexes grad_live, Complexes filters) {
  const BinThread thread(extent);
  if (!thread.has_bin) return;
  const int n = extent.n_src;
  Square grad = thread.moments(partial, n);
  if (grad_live.data) {
    const float gain = 1 / read(views.scale + thread.item);
    Whitening<Mics> whitening;
    whitening.live = thread.matrix(views.live);
    Square w = thread.matrix(rows, n);
    thread.write(grad_live, live_filter_adjoint(Mics{}, n, whitening, w, gain, grad));
    w = product(Mics{}, n, w, whitening.live);
    scale(Mics{}, n, w, gain);
    thread.write(filters, w, n);
  }
  thread.write(grad_rows, grad, n);
}

// `partial` holds the moments of z's gradient and z, if there are terms. This writes the filters
// that take z's gradient, and z itself, to the mixture's gradient.
KERNEL(whitening_backward, Extent extent, WhiteningViews views, Reals partial,
       Complexes grad_whitening, Complexes grad_colouring, Complexes grad_components,
       Complexes grad_live, Reals radial, Complexes from_gradient, Complexes from_whitened) {
  const BinThread thread(extent);
  if (!thread.has_bin) return;
  Whitening<Mics> whitening;
  thread.read_factors(views, whitening);
  whitening.dead = thread.matrix(views.dead);
  whitening.components = adjoint(Mics{}, MICS, MICS, thread.matrix(views.components));
  for (int i = 0; i < MICS; ++i) {
    whitening.values[i] = thread.get(views.spectrum, 0, i);
    whitening.roots[i] = thread.get(views.spectrum, 0, MICS + i);
  }
  const FactorGradients<Mics> grad = {thread.matrix(grad_whitening), thread.matrix(grad_colouring),
                                      thread.matrix(grad_components), thread.matrix(grad_live)};
  const float gain = 1 / read(views.scale + thread.item),
              slope = radial.data ? read(radial.at(thread.item, 0, 0, 0)) : 0;
  Square filter =
      whitening_adjoint(Mics{}, whitening, thread.moments(partial, partial.data ? MICS : 0),
                        radial.data ? &grad : nullptr, slope);
  scale(Mics{}, MICS, filter, gain * thread.per_frame());
  thread.write(from_whitened, filter);
  filter = adjoint(Mics{}, MICS, MICS, whitening.live);
  scale(Mics{}, MICS, filter, gain);
  thread.write(from_gradient, filter);
}
