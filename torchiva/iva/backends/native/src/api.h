// What Python hands to the kernel. interface.py mirrors these declarations.
#pragma once

#include <stdint.h>

#define TORCHIVA_EXPORT extern "C" __attribute__((visibility("default")))

// Raise this here and in interface.py whenever a structure or a signature changes.
constexpr int kInterfaceVersion = 8;

enum Status : int64_t { kDone, kOutOfMemory };
enum Rule : int64_t { kKeep, kEvd, kPairwise, kFixedPoint, kIp, kIp2 };
enum Start : int64_t { kWhitened, kMicrophones, kPrincipal };
enum Factor : int64_t { kWhitening, kColouring, kComponents, kLive };
enum Band : int64_t { kAllBins = 0, kEachBin = 1, kBandBins = 16 };

// A (batch, channels, bins, frames) tensor, real or complex. Strides count its elements.
struct Strided {
  float* data;
  int64_t item_stride, channel_stride, bin_stride, frame_stride;
};

struct Batch {
  Strided mixture;
  int64_t n_items, n_mics, n_bins, n_frames;
  int64_t conjugated;
  const int64_t* lengths;  // Null when every frame is valid.
  const uint8_t* mask;     // (batch, frames): frames marked 0 count as silence. May be null.
  char* state;             // What the stepwise calls keep between them.
  int64_t n_threads;
};

// One step of the stepwise engine. Matrices are contiguous (batch, bins, rows, columns).
struct Update {
  Strided weights, slope;  // The slope's data may be null.
  Band band;
  Rule rule, then;
  const uint8_t* settled;  // Items that take `then`; may be null.
  int64_t normalize;
};

// priors.Banded: its layout, (bands, heard) and (heard), and its constants.
struct BandedPrior {
  const float *nearness, *overall;
  int64_t n_heard;
  double broadband, likeness, steady, floor, softening;
};

// The bands and regions of repair.py. Its bands are `band` bins wide.
struct RepairLayout {
  const int64_t* region;            // (bands)
  const float *pooling, *nearness;  // (regions, bands) and (regions, regions)
  int64_t band, n_regions;
  double margin;
};

// Iterations under a banded prior, or else with weights gain * max(frame power, floor) ^ exponent.
struct Stage {
  Rule rule;
  int64_t n_iter;
  double gain, exponent;
  int64_t normalize, relative;
  const BandedPrior* banded;
  const RepairLayout* repair;  // If set, there is at least one iteration, and repair follows.
};

struct Plan {
  const Stage* stages;
  int64_t n_stages, n_src, ref_mic;
  Start start;
  int64_t sort;
  // What coarse stages hand on, or null: a W in place of `start`, and a first update of it.
  // A backward pass knows neither.
  const float* handed_rows;
  const Update* handed;
};

// What a fused call keeps of its steps. Any may be null.
struct History {
  float* demixing;  // W after each iteration, (iterations, batch, bins, sources, mics).
  float* powers;    // What its weights came from, (iterations, batch, sources × bands, frames).
  int64_t* orders;  // Of each stage's repair, and of sorting: (stages + 1, batch, bins, sources).
  float* weights;   // Those of the last iteration, (batch, sources × bands, frames).
};

// Back-projection's three results, or their gradients. Those that nobody wants are null.
struct Filters {
  float *separating, *mixing, *demixing;
};

// The gradients of the four factors, in the order of Factor. Any may be null, for zero.
struct Factors {
  float *whitening, *colouring, *components, *live;
};

// Forms (see matrix.h) for each item, bin and source, in the layout of the build that made them.
struct Forms {
  float* data;
  int64_t item_stride;
};

// What the backward pass of an update writes. The weights' and the slope's gradients are laid out
// as powers are. Any but `demixing` and `forms` may have null data.
struct UpdateGradients {
  float* demixing;
  Strided weights, slope;
  Forms forms, slope_forms;
};

// A term Σ weights × form(z) of the loss's linearisation, summed over sources, bins and frames.
// Every gradient of the whitened data is the gradient of such terms.
struct Term {
  Strided weights;
  Band band;
  int64_t n_src;
  Forms forms;
};

struct MixtureGradient {
  const Term* terms;
  int64_t n_terms;
  Factors factors;
  const float* radial;  // See whitening_adjoint. For each item; null when the factors' gradients
                        // are not included.
  Strided result;
  int64_t accumulate;  // Whether to add to the result.
};

// Least squares on delayed frames. reverb/regression.py explains the fields.
struct Regression {
  const int64_t* taps;  // For each item.
  Strided side;         // One real channel. Its data may be null.
  int64_t most_taps, delay, n_iter, one_target, split, side_is_power, few_taps, low_bins;
  double loading, floor, smoothing, residual_gain;
};

// What a regression gives, or the gradients of that. The filters are negated, and laid out as
// (batch, targets, bins, taps × inputs). Those past an item's taps are left alone.
struct Fit {
  Strided result, filters;
};

namespace {

// The number of bins in the band that holds `bin`. Only the last band may fall short.
inline int64_t band_size(Band band, int64_t bin, int64_t n_bins) {
  if (band == kAllBins) return n_bins;
  const int64_t left = n_bins - bin / band * band;
  return left < band ? left : band;
}

inline int64_t valid_frames(const Batch& batch, int64_t item) {
  const int64_t length = batch.lengths ? batch.lengths[item] : batch.n_frames;
  return length < 0 ? 0 : length < batch.n_frames ? length : batch.n_frames;
}

inline Rule rule_of(const Update& update, int64_t item) {
  return update.settled && update.settled[item] ? update.then : update.rule;
}

}  // namespace
