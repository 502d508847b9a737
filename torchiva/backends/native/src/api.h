// What Python hands to the kernel. interface.py mirrors these declarations.
#pragma once

#include <stdint.h>

#define TORCHIVA_EXPORT extern "C" __attribute__((visibility("default")))

// Raise this here and in interface.py whenever a structure or a signature changes.
constexpr int kInterfaceVersion = 1;

enum Status : int64_t { kDone, kOutOfMemory };
enum Rule : int64_t { kKeep, kEvd, kPairwise, kFixedPoint, kIp, kIp2 };
enum Start : int64_t { kWhitened, kMicrophones, kPrincipal };
enum Factor : int64_t { kWhitening, kColouring, kComponents };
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

// Iterations whose weights are gain * max(frame power, floor) ^ exponent.
struct Stage {
  Rule rule;
  int64_t n_iter;
  double gain, exponent;
  int64_t normalize;
};

struct Plan {
  const Stage* stages;
  int64_t n_stages, n_src, ref_mic;
  Start start;
};

// Back-projection's three results. They are all null when nobody wants them.
struct Filters {
  float *separating, *mixing, *demixing;
};
