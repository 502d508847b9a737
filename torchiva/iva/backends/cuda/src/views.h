// How a thread finds its work and its data. steps.py mirrors the structures.
#pragma once

#include <platform.h>

#include "iteration.h"
#include "pool.h"

namespace {

using Mics = FixedMics<MICS>;
using Square = Matrix<Mics>;
constexpr int kEntries = MICS * MICS;

struct alignas(8) Pair {
  float re, im;
};

// A (batch, channels, bins, frames) tensor. Matrices have their rows as channels and their columns
// as frames. Neighbouring threads take neighbouring bins, so those lie next to each other in all
// that the kernels allocate.
template <class T>
struct View {
  T* data;  // Null stands for zeros, or for a result that nobody wants.
  int64_t item_stride, channel_stride, bin_stride, frame_stride;

  INLINE T* at(int64_t item, int64_t channel, int64_t bin, int64_t frame) const {
    return data + item * item_stride + channel * channel_stride + bin * bin_stride +
           frame * frame_stride;
  }
};

using Reals = View<float>;
using Complexes = View<Pair>;

// Takes a form's entries as an array would, without one on the stack.
struct FormWriter {
  float* data;
  int64_t stride;

  INLINE FormWriter operator[](int entry) const { return {data + entry * stride, stride}; }
  INLINE void operator=(float value) const { put(data, value); }
};

struct Extent {
  int64_t n_items, n_bins, n_frames, n_src;
  int64_t n_chunks, chunk_frames;  // Frames are shared out in chunks, to fill the device.
  const int64_t* lengths;          // Null when every frame is valid.
  const uint8_t* mask;  // (batch, frames): frames marked 0 count as silence. May be null.
  Pool pool;            // For the kernels of bins.h and updates.h.

  INLINE int64_t n_bands() const { return divide_up(n_bins, kBandBins); }
  INLINE int64_t valid_frames(int64_t item) const {
    return lengths ? greater(0, lesser(read(lengths + item), n_frames)) : n_frames;
  }
};

// The whitening of every bin.
struct WhiteningViews {
  Complexes matrix, inverse, components, live, dead;
  Reals spectrum;  // The values, the roots, and whether any direction is dead.
  float* scale;
};

// A thread works on one bin of one item, and in the loops over frames on one chunk and channel.
// A warp's threads differ in their bin alone, so they branch together.
struct Thread {
  const Extent& extent;
  int64_t item, bin, chunk, first, end, n_valid;
  int channel;
  bool has_item, has_bin;

  INLINE Thread(const Extent& extent, int64_t n_chunks = 1, int64_t n_channels = 1,
                int64_t index = thread_index())
      : extent(extent) {
    const int64_t width = divide_up(extent.n_bins, kWarp) * kWarp, task = index / width;
    bin = index % width;
    channel = task % n_channels;
    chunk = task / n_channels % n_chunks;
    item = task / n_channels / n_chunks;
    has_item = item < extent.n_items;
    has_bin = has_item && bin < extent.n_bins;
    first = chunk * extent.chunk_frames;
    end = lesser(first + extent.chunk_frames, extent.n_frames);
    n_valid = has_item ? extent.valid_frames(item) : 0;
  }

  INLINE float per_frame() const { return 1.0f / greater(n_valid, 1); }
  INLINE int64_t valid_end() const { return lesser(end, n_valid); }

  INLINE bool hears(int64_t t) const {
    return t < n_valid && !(extent.mask && !read(extent.mask + item * extent.n_frames + t));
  }

  template <class T>
  INLINE T get(const View<T>& view, int64_t channel, int64_t frame) const {
    return read(view.at(item, channel, bin, frame));
  }
  INLINE Complex get(const Complexes& view, int64_t channel, int64_t frame) const {
    const Pair pair = read(view.at(item, channel, bin, frame));
    return {pair.re, pair.im};
  }
  template <class T>
  INLINE void set(const View<T>& view, int64_t channel, int64_t frame, T value) const {
    put(view.at(item, channel, bin, frame), value);
  }
  INLINE void set(const Complexes& view, int64_t channel, int64_t frame, Complex value) const {
    put(view.at(item, channel, bin, frame), Pair{value.re, value.im});
  }

  // A source's weight in this bin, from (batch, sources, bands, frames).
  INLINE float weight(const Reals& weights, Band band, int source, int64_t t) const {
    return read(weights.at(item, source,
                           band == kAllBins   ? 0
                           : band == kEachBin ? bin
                                              : bin / kBandBins,
                           t));
  }

  // The first `count` channels of a frame, and zeros for the rest and where nothing is heard.
  INLINE void read_frame(const Complexes& view, int64_t t, Complex* frame, int count = MICS) const {
    const bool heard = hears(t);
    UNROLL for (int j = 0; j < MICS; ++j) frame[j] =
        heard && j < count ? get(view, j, t) : Complex{};
  }

  INLINE void read_row(const Complexes& view, int row, Complex* to, int count = MICS) const {
    UNROLL for (int j = 0; j < MICS; ++j) to[j] =
        view.data && j < count ? get(view, row, j) : Complex{};
  }

  INLINE Square matrix(const Complexes& view, int n_rows = MICS, int n_columns = MICS) const {
    Square result;
    for (int i = 0; i < MICS; ++i) read_row(view, i, result[i], i < n_rows ? n_columns : 0);
    return result;
  }

  INLINE void write(const Complexes& view, const Square& matrix, int n_rows = MICS,
                    int n_columns = MICS) const {
    for (int i = 0; view.data && i < n_rows; ++i) {
      for (int j = 0; j < n_columns; ++j) set(view, i, j, matrix[i][j]);
    }
  }

  // Partial sums have a channel for each source and chunk.
  template <class T>
  INLINE T total(const View<T>& partial, int source, int entry) const {
    T sum = 0;
    for (int64_t i = 0; i < extent.n_chunks; ++i)
      sum += get(partial, source * extent.n_chunks + i, entry);
    return sum;
  }

  template <class T, int Count>
  INLINE void write_partial(const View<T>& partial, const T (&sums)[Count]) const {
    UNROLL for (int e = 0; e < Count; ++e)
        set(partial, channel * extent.n_chunks + chunk, e, sums[e]);
  }

  // factor × the Hermitian matrix whose packed entries the partial sums add up to.
  template <class T>
  INLINE Square hermitian(const View<T>& partial, int source, T factor) const {
    Square result;
    for (int i = 0; i < MICS; ++i) {
      result[i][i] = real(total(partial, source, diagonal_entry(MICS, i)) * factor);
      for (int j = 0; j < i; ++j) {
        const int entry = off_diagonal_entry(i, j);
        result[i][j] = {float(total(partial, source, entry) * factor),
                        float(total(partial, source, entry + 1) * factor)};
        result[j][i] = conj(result[i][j]);
      }
    }
    return result;
  }

  // The rows that the partial sums of `moments` add up to.
  INLINE Square moments(const Reals& partial, int n_rows) const {
    Square result;
    clear(Mics{}, MICS, result);
    for (int k = 0; k < n_rows; ++k) {
      for (int j = 0; j < MICS; ++j)
        result[k][j] = {total(partial, k, 2 * j), total(partial, k, 2 * j + 1)};
    }
    return result;
  }

  INLINE FormWriter form(const Reals& forms, int source) const {
    return {forms.at(item, source, bin, 0), forms.frame_stride};
  }

  INLINE bool has_dead(const WhiteningViews& views) const {
    return get(views.spectrum, 0, 2 * MICS) != 0;
  }

  // All that an iteration needs of the whitening.
  INLINE void read_dead(const WhiteningViews& views, Whitening<Mics>& whitening) const {
    whitening.has_dead = has_dead(views);
    if (whitening.has_dead) whitening.dead = matrix(views.dead);
  }

  INLINE void read_factors(const WhiteningViews& views, Whitening<Mics>& whitening) const {
    whitening.matrix = matrix(views.matrix), whitening.inverse = matrix(views.inverse),
    whitening.live = matrix(views.live);
  }

  INLINE void write_factors(const WhiteningViews& views, const Whitening<Mics>& whitening) const {
    write(views.matrix, whitening.matrix), write(views.inverse, whitening.inverse),
        write(views.live, whitening.live);
  }
};

// A thread for each entry of a (batch, sources, rows, columns) tensor.
struct Cell {
  int64_t item, source, row, column, n_valid;
  bool has_item;

  INLINE Cell(const Extent& extent, int64_t n_rows, int64_t n_columns) {
    const int64_t line = thread_index() / n_columns, matrix = line / n_rows;
    column = thread_index() % n_columns, row = line % n_rows;
    source = matrix % extent.n_src, item = matrix / extent.n_src;
    has_item = item < extent.n_items;
    n_valid = has_item ? extent.valid_frames(item) : 0;
  }

  // An entry of the same item and source.
  INLINE float* at(const Reals& view, int64_t i, int64_t j) const {
    return view.at(item, source, i, j);
  }
  INLINE float* own(const Reals& view) const { return at(view, row, column); }
};

// A thread that works with small matrices. Its block has one warp's worth of bins.
struct BinThread : Thread {
  INLINE explicit BinThread(const Extent& extent, int64_t n_channels = 1)
      : Thread(extent, 1, n_channels) {
    Slots::own().open(extent.pool);
  }
};

}  // namespace
