// priors.Banded, which the default recipe asks for weights in most of its iterations.
#pragma once

#include "product.h"

namespace {

// Works on one source of one item. In its arguments, the bands lie `stride` floats apart.
class BandedWeights {
 public:
  BandedWeights(const BandedPrior& prior, int64_t n_bands, int64_t n_frames, int64_t stride,
                Arena& workspace)
      : prior_(prior),
        n_bands_(n_bands),
        stride_(stride),
        amplitude_(n_bands, n_frames, workspace),
        unit_(n_bands, n_frames, workspace),
        deviation_(n_bands, n_frames, workspace),
        shares_(n_bands, prior.n_heard, workspace),
        grad_amplitude_(n_bands, n_frames, workspace),
        grad_shares_(n_bands, prior.n_heard, workspace) {
    room_ = workspace.take<Lanes>(shares_.width * n_frames);
    factors_ = workspace.take<float>(n_bands);
  }

  // The memory that serves any banded prior.
  static size_t bytes(int64_t n_bands, int64_t n_frames) {
    Arena measure = {0};
    const BandedPrior widest = {nullptr, nullptr, n_bands, 0, 0, 0, 0, 0};
    BandedWeights(widest, n_bands, n_frames, 0, measure);
    return measure.next;
  }

  NOINLINE void run(const float* power, float* weights) {
    unit_.clear(), shares_.clear(), deviation_.clear();
    for (int64_t band = 0; band < n_bands_; ++band) standardise(band, power + band * stride_);
    shares_.add_products(unit_, unit_, room_);
    for (int64_t band = 0; band < n_bands_; ++band) share_out(band);
    deviation_.add(n_bands_, prior_.n_heard, shares_, false, amplitude_);
    for (int64_t band = 0; band < n_bands_; ++band) {
      for (int64_t v = 0; v < deviation_.width; ++v)
        deviation_.store_row(weights + band * stride_, v, weight(deviation_[band][v]));
    }
  }

  // After run: replaces the weights' gradient by that of the power.
  NOINLINE void backward(float* grad) {
    const int64_t width = unit_.width, n_heard = prior_.n_heard;
    for (int64_t band = 0; band < n_bands_; ++band) {
      for (int64_t v = 0; v < width; ++v) {
        Lanes& deviation = deviation_[band][v];
        deviation *=
            -2 * weight(deviation) * weight(deviation) * unit_.load_row(grad + band * stride_, v);
      }
    }
    grad_amplitude_.clear(), grad_shares_.clear();
    grad_amplitude_.add(n_heard, n_bands_, shares_, true, deviation_);
    grad_shares_.add_products(deviation_, amplitude_, room_);
    for (int64_t band = 0; band < n_bands_; ++band) share_out_backward(band);

    const Rows& grad_unit = deviation_;
    grad_unit.clear();
    grad_unit.add(n_bands_, n_heard, grad_shares_, false, unit_);
    grad_unit.add(n_heard, n_bands_, grad_shares_, true, unit_);
    for (int64_t band = 0; band < n_bands_; ++band) {
      const float along = unit_.dot(band, grad_unit[band]);
      for (int64_t v = 0; v < width; ++v) grad_unit[band][v] -= along * unit_[band][v];
      grad_unit.centre(band);
      for (int64_t v = 0; v < width; ++v) {
        const Lanes total = grad_amplitude_[band][v] + factors_[band] * grad_unit[band][v];
        unit_.store_row(grad + band * stride_, v, 0.5f * total / amplitude_[band][v]);
      }
    }
  }

 private:
  INLINE Lanes weight(Lanes deviation) const {
    return 1 / (deviation * deviation + float(prior_.floor));
  }

  // A band's amplitudes, and the same centred and scaled to a norm of about one.
  void standardise(int64_t band, const float* power) {
    for (int64_t v = 0; v < unit_.width; ++v) {
      const Lanes amplitude = sqrt(unit_.load_row(power, v) + float(prior_.softening));
      unit_[band][v] = amplitude_[band][v] = unit_.holds(v) ? amplitude : Lanes{};
    }
    unit_.centre(band);
    factors_[band] =
        1 / __builtin_sqrtf(unit_.dot(band, unit_[band]) + float(prior_.steady) * unit_.length);
    for (int64_t v = 0; v < unit_.width; ++v) unit_[band][v] *= factors_[band];
  }

  INLINE Lanes broadband_share(int64_t v) const {
    return float(prior_.broadband) * shares_.load_row(prior_.overall, v);
  }

  // Turns a band's correlations into the share of each band in its deviation.
  void share_out(int64_t band) const {
    Lanes *const row = shares_[band], sum = {};
    for (int64_t v = 0; v < shares_.width; ++v) {
      // Correlations are at most one and the nearness at most zero, so this cannot overflow.
      const Lanes affinity = float(prior_.likeness) * (row[v] - 1) +
                             shares_.load_row(prior_.nearness + band * prior_.n_heard, v);
      sum += row[v] = shares_.holds(v) ? exp(affinity) : Lanes{};
    }
    const float factor = (1 - float(prior_.broadband)) / sum_lanes(sum);
    for (int64_t v = 0; v < shares_.width; ++v) row[v] = row[v] * factor + broadband_share(v);
  }

  // Turns the shares' gradient into that of the correlations. It uses the shares up.
  void share_out_backward(int64_t band) const {
    for (int64_t v = 0; v < shares_.width; ++v) shares_[band][v] -= broadband_share(v);
    const float mean =
        prior_.broadband < 1 ? shares_.dot(band, grad_shares_[band]) / (1 - prior_.broadband) : 0;
    for (int64_t v = 0; v < shares_.width; ++v) {
      grad_shares_[band][v] =
          float(prior_.likeness) * shares_[band][v] * (grad_shares_[band][v] - mean);
    }
  }

  const BandedPrior& prior_;
  int64_t n_bands_, stride_;
  Rows amplitude_, unit_, deviation_, shares_, grad_amplitude_, grad_shares_;
  Lanes* room_;
  float* factors_;
};

}  // namespace
