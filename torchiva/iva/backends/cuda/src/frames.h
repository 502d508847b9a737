// The kernels that loop over frames: a thread for each bin, chunk and channel.
#pragma once

#include "views.h"

// The partial sums of x xᴴ. In double precision no level overflows, and rounding errors that grew
// with the length cannot make a dead direction look alive.
KERNEL(plain_covariance, Extent extent, Complexes mixture, View<double> partial) {
  const Thread thread(extent, extent.n_chunks);
  if (!thread.has_bin) return;
  double sums[kEntries] = {};
  for (int64_t t = thread.first; t < thread.valid_end(); ++t) {
    Complex x[MICS];
    thread.read_frame(mixture, t, x);
    visit_outer_product<double>(Mics{}, x, [&](int entry, double value) { sums[entry] += value; });
  }
  thread.write_partial(partial, sums);
}

// Writes z, and the partial sums of z zᴴ.
KERNEL(whiten, Extent extent, Complexes mixture, WhiteningViews views, Complexes whitened,
       Reals partial) {
  const Thread thread(extent, extent.n_chunks);
  if (!thread.has_bin) return;
  Complex live[MICS][MICS];
  UNROLL for (int i = 0; i < MICS; ++i) thread.read_row(views.live, i, live[i]);
  const float gain = 1 / read(views.scale + thread.item);
  float sums[kEntries] = {};
  for (int64_t t = thread.first; t < thread.valid_end(); ++t) {
    Complex x[MICS], z[MICS];
    thread.read_frame(mixture, t, x);
    scale(Mics{}, x, gain);
    UNROLL for (int i = 0; i < MICS; ++i) z[i] = filtered(Mics{}, live[i], x),
                                          thread.set(whitened, i, t, z[i]);
    visit_outer_product<float>(Mics{}, z, [&](int entry, float value) { sums[entry] += value; });
  }
  thread.write_partial(partial, sums);
}

// Filters z in place with the `matrices` of `refine_factors`.
KERNEL(whiten_again, Extent extent, Complexes matrices, Complexes whitened) {
  const Thread thread(extent, extent.n_chunks);
  if (!thread.has_bin) return;
  Complex correction[MICS][MICS];
  UNROLL for (int i = 0; i < MICS; ++i) thread.read_row(matrices, i, correction[i]);
  for (int64_t t = thread.first; t < thread.valid_end(); ++t) {
    Complex z[MICS];
    thread.read_frame(whitened, t, z);
    UNROLL for (int i = 0; i < MICS; ++i)
        thread.set(whitened, i, t, filtered(Mics{}, correction[i], z));
  }
}

// The partial sums of weight × z zᴴ, and then of the weight.
KERNEL(covariances, Extent extent, Complexes whitened, Reals weights, Band band, Reals partial) {
  const Thread thread(extent, extent.n_chunks, extent.n_src);
  if (!thread.has_bin) return;
  float sums[kEntries + 1] = {};
  for (int64_t t = thread.first; t < thread.valid_end(); ++t) {
    Complex z[MICS];
    thread.read_frame(whitened, t, z);
    const float weight = thread.weight(weights, band, thread.channel, t);
    visit_outer_product<float>(Mics{}, z,
                               [&](int entry, float value) { sums[entry] += weight * value; });
    sums[kEntries] += weight;
  }
  thread.write_partial(partial, sums);
}

namespace {

// Writes value(z) for each bin, or its sums over bands of kBandBins, and zeros in the padding.
template <class Value>
INLINE void write_values(const Thread& thread, const Complexes& whitened, Band band,
                         const Reals& result, const Value& value) {
  const int64_t first_bin = thread.bin / kBandBins * kBandBins;
  for (int64_t t = thread.first; t < thread.end; ++t) {
    float found = 0;
    if (thread.has_bin && t < thread.n_valid) {
      Complex z[MICS];
      thread.read_frame(whitened, t, z);
      found = value(z);
    }
    if (band == kEachBin) {
      if (thread.has_bin) thread.set(result, thread.channel, t, found);
    } else {
      const bool has_band = first_bin < thread.extent.n_bins;
      store_band_sum(
          has_band ? result.at(thread.item, thread.channel, first_bin / kBandBins, t) : nullptr,
          found);
    }
  }
}

}  // namespace

// Each bin's share of the mean power of its band. For kAllBins, `weigh` finishes the sum.
KERNEL(powers, Extent extent, Complexes whitened, Complexes demixing, Band band, Reals result) {
  const Thread thread(extent, extent.n_chunks, extent.n_src);
  if (!thread.has_item) return;
  Complex row[MICS];
  thread.read_row(demixing, thread.channel, row, thread.has_bin ? MICS : 0);
  const float share = 1.0f / greater(band_size(band, thread.bin, extent.n_bins), 1);
  write_values(thread, whitened, band, result,
               [&](const Complex* z) { return share * norm(filtered(Mics{}, row, z)); });
}

// As `powers`, for the sums of forms.
KERNEL(form_values, Extent extent, Complexes whitened, Reals forms, Band band, Reals result) {
  const Thread thread(extent, extent.n_chunks, extent.n_src);
  if (!thread.has_item) return;
  float form[kEntries + 1];
  UNROLL for (int e = 0; e <= kEntries; ++e) form[e] =
      thread.has_bin ? thread.get(forms, thread.channel, e) : 0;
  write_values(thread, whitened, band, result, [&](const Complex* z) {
    float sum = form[kEntries];
    visit_outer_product<float>(Mics{}, z,
                               [&](int entry, float value) { sum += form[entry] * value; });
    return sum;
  });
}

// Writes or adds matrices × `from`, which has `n_from` channels, to the n_src channels of `to`.
KERNEL(filter, Extent extent, Complexes matrices, int64_t conjugate, Complexes from, int64_t n_from,
       Complexes to, int64_t accumulate) {
  const Thread thread(extent, extent.n_chunks, extent.n_src);
  if (!thread.has_bin) return;
  Complex row[MICS];
  thread.read_row(matrices, thread.channel, row, n_from);
  UNROLL for (int j = 0; j < MICS; ++j) row[j] = conjugate ? conj(row[j]) : row[j];
  for (int64_t t = thread.first; t < thread.end; ++t) {
    Complex frame[MICS];
    thread.read_frame(from, t, frame, n_from);
    const Complex value = thread.hears(t) ? filtered(Mics{}, row, frame) : Complex{};
    thread.set(to, thread.channel, t,
               accumulate ? thread.get(to, thread.channel, t) + value : value);
  }
}

// The partial sums of a bᴴ, for the n_src channels of a.
KERNEL(moments, Extent extent, Complexes a, Complexes b, Reals partial) {
  const Thread thread(extent, extent.n_chunks, extent.n_src);
  if (!thread.has_bin) return;
  float sums[2 * MICS] = {};
  for (int64_t t = thread.first; t < thread.valid_end(); ++t) {
    if (!thread.hears(t)) continue;
    Complex frame[MICS];
    thread.read_frame(b, t, frame);
    const Complex factor = thread.get(a, thread.channel, t);
    UNROLL for (int j = 0; j < MICS; ++j) {
      const Complex term = factor * conj(frame[j]);
      sums[2 * j] += term.re, sums[2 * j + 1] += term.im;
    }
  }
  thread.write_partial(partial, sums);
}

namespace {

// As Term in api.h. They are an argument, so that a launch copies nothing from the host.
struct Terms {
  static constexpr int kMost = 24;
  struct {
    Reals weights, forms;
    Band band;
  } each[kMost];
  int64_t count;
};

}  // namespace

// Writes or adds the terms' gradient by z.
KERNEL(term_gradients, Extent extent, Complexes whitened, BY_VALUE Terms terms, Complexes result,
       int64_t accumulate) {
  constexpr int kFrames = MICS <= 4 ? 4 : 1;  // They share the reads of the forms.
  const Thread thread(extent, extent.n_chunks);
  if (!thread.has_bin) return;
  for (int64_t first = thread.first; first < thread.valid_end(); first += kFrames) {
    float sums[kFrames][kEntries] = {};
    for (int64_t row = 0; row < terms.count * extent.n_src; ++row) {
      const auto& term = terms.each[row / extent.n_src];
      const int source = row % extent.n_src;
      float weights[kFrames];
      UNROLL for (int i = 0; i < kFrames; ++i) weights[i] =
          thread.weight(term.weights, term.band, source, lesser(first + i, thread.valid_end() - 1));
      UNROLL for (int e = 0; e < kEntries; ++e) {
        const float entry = thread.get(term.forms, source, e);
        UNROLL for (int i = 0; i < kFrames; ++i) sums[i][e] += weights[i] * entry;
      }
    }
    UNROLL for (int i = 0; i < kFrames; ++i) {
      const int64_t t = first + i;
      if (t >= thread.valid_end()) continue;
      Complex z[MICS], gradient[MICS];
      thread.read_frame(whitened, t, z);
      form_gradient(Mics{}, [&](int entry) { return sums[i][entry]; }, z, gradient);
      UNROLL for (int j = 0; j < MICS; ++j) thread.set(
          result, j, t, accumulate ? thread.get(result, j, t) + gradient[j] : gradient[j]);
    }
  }
}
