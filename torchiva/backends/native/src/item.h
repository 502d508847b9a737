// How one item of a batch is laid out while the kernel works on it.
//
// A *tile* is one vector's worth of bins, through all microphones and frames. A *block* is 64
// bins: the unit that threads share out, and over which sums are taken in a fixed order, so
// that results do not depend on the number of threads. A *chunk* is a run of frames that
// passes through a buffer small enough for the first-level cache.
#pragma once

#include "system.h"
#include "transfer.h"

namespace {

constexpr int kBlockBins = 64;
constexpr int kBlockTiles = kBlockBins / kLanes;

// Frames in a chunk: of powers or of weights for each bin, and of spectra that are transposed.
constexpr int kChunk = 64, kCopyChunk = 16;

// Up to three microphones, a whitened tile holds the M² real entries of z zᴴ instead of z.
// That saves 40 % of the arithmetic, for no more memory at two and half as much again at three.
template <class Mics>
constexpr bool kHoldsOuterProducts = Mics::kMost <= 3;

// The sources' powers share one pass over outer products if M² numbers for each fit the registers.
template <class Mics, int M = Mics::kMost>
constexpr int kSourcesAtOnce = M * M * M + M < kRegisters ? M : 1;

// Where the entries of z zᴴ lie in a frame: the lower triangle's two parts, then the diagonal.
constexpr int off_diagonal_entry(int i, int j) { return i * (i - 1) + 2 * j; }
constexpr int diagonal_entry(int m, int i) { return m * (m - 1) + i; }

// A tile's data. Where frames must have room for outer products they lie one after another.
// Otherwise microphones do, so that a pair of them can be read without the rest.
template <class Mics>
struct Frames {
  static constexpr int kStep = kHoldsOuterProducts<Mics> ? Mics::kMost * Mics::kMost : 2;
  Lanes* data;
  int64_t count;

  static constexpr int vectors_per_frame(Mics m) {
    return kHoldsOuterProducts<Mics> ? kStep : 2 * m;
  }

  INLINE Lanes* entries(int64_t t) const { return data + t * kStep; }
  INLINE Complex& at(int mic, int64_t t) const {
    return *(Complex*)(entries(t) + 2 * mic * (kHoldsOuterProducts<Mics> ? 1 : count));
  }
  INLINE void read(Mics m, int64_t t, Complex* frame) const {
    frame[0] = in_register(at(0, t));  // Apart, or GCC warns of an array without microphones.
    UNROLL for (int j = 1; j < m.count; ++j) frame[j] = in_register(at(j, t));
  }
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
  Lanes *borrowed = nullptr, *owned;

  NOINLINE Item(Mics m, const Batch& batch, int64_t index, Arena& arena, int64_t n_borrowed = 0)
      : m(m), batch(batch), index(index), n_borrowed(n_borrowed) {
    n_frames = batch.n_frames;
    if (batch.lengths) n_frames = greater(0, lesser(batch.lengths[index], n_frames));
    n_tiles = divide_up(batch.n_bins, kLanes);
    n_blocks = divide_up(batch.n_bins, kBlockBins);
    scale = arena.take<float>(1);
    levels = arena.take<BlockLevel>(n_blocks);
    whitenings = arena.take<Whitening<Mics>>(n_tiles);
    owned = arena.take<Lanes>((n_tiles - n_borrowed) * tile_vectors(m, batch.n_frames));
  }

  static int64_t tile_vectors(Mics m, int64_t n_frames) {
    return Frames<Mics>::vectors_per_frame(m) * n_frames;
  }

  float per_frame() const { return 1.0f / greater(n_frames, 1); }
  int bins_in(int64_t tile) const { return lesser(kLanes, batch.n_bins - tile * kLanes); }

  Range tiles_of(int64_t block) const {
    return {block * kBlockTiles, lesser((block + 1) * kBlockTiles, n_tiles)};
  }

  Frames<Mics> frames(int64_t tile) const {
    const int64_t size = tile_vectors(m, n_frames);
    return {tile < n_borrowed ? borrowed + tile * size : owned + (tile - n_borrowed) * size,
            n_frames};
  }

  Window tile_window(const Strided& tensor, int64_t tile) const {
    return window_of(tensor, 2, index, tile * kLanes, bins_in(tile));
  }

  Window block_window(const Strided& tensor, int64_t block) const {
    const int64_t bin = block * kBlockBins;
    return window_of(tensor, 2, index, bin, lesser(kBlockBins, batch.n_bins - bin));
  }

  // The layout that torch.stft gives.
  bool runs_along_bins() const { return batch.mixture.bin_stride == 1 && !batch.conjugated; }

  MatrixWindow matrices(int64_t tile) const {
    return {index * batch.n_bins + tile * kLanes, bins_in(tile)};
  }

  NOINLINE void read_mixture(int64_t tile, int mic, int64_t first, int count, Complex* to) const {
    read_frames(tile_window(batch.mixture, tile), mic, first, count, to);
    for (int t = 0; batch.conjugated && t < count; ++t) to[t] = conj(to[t]);
  }
};

}  // namespace
