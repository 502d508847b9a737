// How one item of a batch is laid out while the kernel works on it.
//
// A *tile* is one vector's worth of bins, through all microphones and frames. A *block* is 64
// bins: the unit that threads share out, and over which sums are taken in a fixed order, so
// that results do not depend on the number of threads. A *chunk* is a run of frames that
// passes through a buffer small enough for the first-level cache.
#pragma once

#include "arena.h"
#include "factors.h"
#include "loops.h"
#include "system.h"
#include "transfer.h"

namespace {

constexpr int kBlockTiles = kBlockBins / kLanes;

// Frames in a chunk of spectra that are transposed.
constexpr int kCopyChunk = 16;

// Up to three microphones, a whitened tile holds the M² real entries of z zᴴ instead of z.
// That saves 40 % of the arithmetic, for no more memory at two and half as much again at three.
template <class Mics>
constexpr bool kHoldsOuterProducts = Mics::kMost <= 3;

// The sources' powers share one pass over outer products if M² numbers for each fit the registers.
template <class Mics, int M = Mics::kMost>
constexpr int kSourcesAtOnce = M * M * M + M < kRegisters ? M : 1;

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

struct BlockLevel {
  double unit;    // The block is stored as the mixture divided by this.
  double energy;  // Of the mixture, summed over microphones and bins, for a mean frame.
};

// A reference to a lambda. Behind it the lambda is compiled once, not at every place of use.
template <class... Arguments>
class Callback {
 public:
  template <class Body>
  Callback(const Body& body)
      : body_(&body), call_([](const void* address, Arguments... arguments) {
          (*static_cast<const Body*>(address))(arguments...);
        }) {}

  void operator()(Arguments... arguments) const { call_(body_, arguments...); }

  void run_on(Team& team, int64_t count) const { team.run(count, call_, body_); }

 private:
  const void* body_;
  void (*call_)(const void*, Arguments...);
};

template <class Mics>
struct Item {
  Mics m;
  const Batch& batch;
  int64_t index, n_frames, n_tiles, n_blocks;  // Only valid frames count.
  const uint8_t* mask;
  float* scale;  // The mixture's root mean square.
  BlockLevel* levels;
  Whitening<Mics>* whitenings;
  // The first tiles may live in borrowed memory.
  int64_t n_borrowed;
  Lanes *borrowed = nullptr, *owned;

  NOINLINE Item(Mics m, const Batch& batch, int64_t index, Arena& arena, int64_t n_borrowed = 0)
      : m(m), batch(batch), index(index), n_borrowed(n_borrowed) {
    n_frames = valid_frames(batch, index);
    mask = batch.mask ? batch.mask + index * batch.n_frames : nullptr;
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
  // For the filters of the raw mixture, which serve the masked frames too.
  Item unmasked() const {
    Item copy = *this;
    copy.mask = nullptr;
    return copy;
  }

  bool is_masked(int64_t t) const { return mask && !mask[t]; }
  int bins_in(int64_t tile) const { return lesser(kLanes, batch.n_bins - tile * kLanes); }

  Range tiles_of(int64_t block) const {
    return {block * kBlockTiles, lesser((block + 1) * kBlockTiles, n_tiles)};
  }

  // For work that is shared out by frames, in as many parts as there are blocks.
  Range share_of_frames(int64_t part) const {
    return {part * batch.n_frames / n_blocks, (part + 1) * batch.n_frames / n_blocks};
  }

  Frames<Mics> frames(int64_t tile) const {
    const int64_t size = tile_vectors(m, n_frames);
    return {tile < n_borrowed ? borrowed + tile * size : owned + (tile - n_borrowed) * size,
            n_frames};
  }

  // How many tiles stay in the second-level cache together. They make up whole bands.
  int tiles_at_once() const {
    constexpr int64_t kBytes = 512 << 10;
    int count = kBlockTiles;
    while (count > kBandBins / kLanes &&
           count * tile_vectors(m, n_frames) * int64_t(sizeof(Lanes)) > kBytes)
      count /= 2;
    return count;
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
    clear_masked(first, count, to);
  }

  INLINE void clear_masked(int64_t first, int count, Complex* frames) const {
    for (int t = 0; mask && t < count; ++t) {
      if (!mask[first + t]) frames[t] = Complex{};
    }
  }

  // A tile's forms for n sources.
  Lanes* forms(const Forms& all, int64_t tile, int n) const {
    return (Lanes*)(all.data + index * all.item_stride) + tile * n * form_size(m);
  }
};

}  // namespace
