// How one item of a batch is laid out while the kernel works on it.
//
// A *tile* is one vector's worth of bins, through all microphones and frames. A *block* is 64
// bins: the unit that threads share out, and over which sums are taken in a fixed order, so
// that results do not depend on the number of threads. A *chunk* is a run of frames short
// enough for a tile's data to stay in the first-level cache.
#pragma once

#include "system.h"
#include "transfer.h"

namespace {

constexpr int kBlockBins = 64;
constexpr int kBlockTiles = kBlockBins / kLanes;

template <class Mics>
constexpr int kChunk = Mics::kMost <= 2 ? 64 : Mics::kMost <= 5 ? 32 : 16;

// For two microphones the four real entries of z zᴴ take no more room than z, and save most of
// the arithmetic. Plane 0 then holds (|z₀|², |z₁|²), and plane 1 holds z₁ z₀*.
template <class Mics>
constexpr bool kHoldsOuterProducts = Mics::kMost == 2;

// A tile's data: one plane of frames for each microphone.
struct Planes {
  Complex* data;
  int64_t n_frames;
  INLINE Complex* operator[](int mic) const { return data + mic * n_frames; }
};

// What whitening leaves behind for a tile, for the mixture at unit mean power.
template <class Mics>
struct Whitening {
  Matrix<Mics> matrix;      // Q.
  Matrix<Mics> inverse;     // Q⁻¹.
  Matrix<Mics> live;        // (I - D) Q, which makes the whitened data.
  Matrix<Mics> dead;        // The projector D on the directions that hold no sound.
  Matrix<Mics> components;  // Uᴴ, weakest first. Until whitening is done, the covariance.
  bool has_dead;
};

struct BlockLevel {
  double unit;    // The block is stored as the mixture divided by this.
  double energy;  // Of the mixture, summed over microphones and bins, for a mean frame.
};

// Hands out consecutive pieces of a buffer. Starting from null, it measures what is needed.
struct Arena {
  uintptr_t next;

  template <class T>
  T* take(int64_t count) {
    T* const piece = (T*)next;
    next += divide_up(count * sizeof(T), kCacheLine) * kCacheLine;
    return piece;
  }
};

struct Range {
  int64_t begin, end;
};

template <class Mics>
struct Item {
  Mics m;
  const Batch& batch;
  int64_t index, n_frames, n_tiles, n_blocks;  // Only valid frames count.
  float* scale;                                // The mixture's root mean square.
  BlockLevel* levels;
  Whitening<Mics>* whitenings;
  // The first tiles may live in borrowed memory.
  int64_t n_borrowed;
  Complex *borrowed = nullptr, *owned;

  Item(Mics m, const Batch& batch, int64_t index, Arena& arena, int64_t n_borrowed = 0)
      : m(m), batch(batch), index(index), n_borrowed(n_borrowed) {
    n_frames = batch.n_frames;
    if (batch.lengths) n_frames = greater(0, lesser(batch.lengths[index], n_frames));
    n_tiles = divide_up(batch.n_bins, kLanes);
    n_blocks = divide_up(batch.n_bins, kBlockBins);
    scale = arena.take<float>(1);
    levels = arena.take<BlockLevel>(n_blocks);
    whitenings = arena.take<Whitening<Mics>>(n_tiles);
    owned = arena.take<Complex>((n_tiles - n_borrowed) * m * batch.n_frames);
  }

  float per_frame() const { return 1.0f / greater(n_frames, 1); }
  int bins_in(int64_t tile) const { return lesser(kLanes, batch.n_bins - tile * kLanes); }

  Range tiles_of(int64_t block) const {
    return {block * kBlockTiles, lesser((block + 1) * kBlockTiles, n_tiles)};
  }

  Planes planes(int64_t tile) const {
    const int64_t size = m * n_frames;
    return {tile < n_borrowed ? borrowed + tile * size : owned + (tile - n_borrowed) * size,
            n_frames};
  }

  Window complex_window(const Strided& tensor, int64_t tile) const {
    return window_of(tensor, 2, index, tile * kLanes, bins_in(tile));
  }

  MatrixWindow matrices(int64_t tile) const {
    return {index * batch.n_bins + tile * kLanes, bins_in(tile)};
  }

  void read_mixture(int64_t tile, int mic, int64_t first, int count, Complex* to) const {
    read_frames(complex_window(batch.mixture, tile), mic, first, count, to);
    for (int t = 0; batch.conjugated && t < count; ++t) to[t] = conj(to[t]);
  }
};

}  // namespace
