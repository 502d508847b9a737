// The backward pass of a fused call, item by item, so that each stays in the cache.
#pragma once

#include "backward.h"
#include "solve.h"

namespace {

// As in limiter.py: how far a bin's gradient may outgrow the largest that the loss gave to any.
constexpr float kMostGrowth = 1e4f;

// The largest real or imaginary part.
template <class Mics>
NOINLINE Lanes largest_part(Mics m, int n, const Matrix<Mics>& matrix) {
  Lanes largest = {};
  for (int k = 0; k < n; ++k) {
    for (int j = 0; j < m; ++j)
      largest = max(largest, max(abs(matrix[k][j].re), abs(matrix[k][j].im)));
  }
  return largest;
}

struct BackwardJob {
  History history;
  int64_t n_last;  // How many of the last iterations the gradient passes through.
  Strided grad_sources, grad_mixture;
};

template <class Mics>
class BackwardSolver {
 public:
  BackwardSolver(Mics m, const Batch& batch, int64_t index, const Plan& plan,
                 const BackwardJob& job, Arena& workspace)
      : item_(m, batch, index, workspace),
        plan_(plan),
        job_(job),
        n_(plan.n_src),
        priors_(item_, plan, workspace),
        history_{job.history, batch, index, n_, priors_.size()} {
    grad_w_ = workspace.take<Matrix<Mics>>(item_.n_tiles);
    grad_factors_ = workspace.take<FactorGradients<Mics>>(item_.n_tiles);
    for (float*& sums : block_sums_)
      sums = workspace.take<float>(item_.n_blocks * n_ * batch.n_frames);
    grad_slopes_ = workspace.take<float>(priors_.size());
    for (int i = 0; i < lesser(kMostTerms, 3 * job.n_last); ++i) {
      terms_[i] = {priors_.view(workspace.take<float>(priors_.size())),
                   kAllBins,
                   n_,
                   {(float*)workspace.take<Lanes>(item_.n_tiles * n_ * form_size(m)), 0}};
    }
  }

  NOINLINE void run(const Workers<Mics>& workers) {
    const int64_t end = count_iterations(plan_), begin = end - job_.n_last;
    load_item(item_, workers);
    workers.for_each_block(
        item_, [&](int64_t block, Scratch<Mics>& scratch) { start(block, end, scratch); });
    const float limit = kMostGrowth * largest_gradient();
    for (int64_t iteration = end - 1; iteration >= begin; --iteration)
      take_back(iteration, limit, workers);
    if (begin == 0 && plan_.start != kWhitened) {
      workers.for_each(item_.n_tiles, [&](int64_t tile, Scratch<Mics>& scratch) {
        take_back_powers(0, tile, scratch);
        add_start_gradient(tile);
      });
    }
    const float radial = radial_slope();
    write_gradient(&radial, workers);
  }

 private:
  // Many terms take few passes over the data, but their forms grow with the cube of the
  // microphones.
  static constexpr int kMostTerms = Mics::kMost <= 4 ? 41 : 21;

  NOINLINE Matrix<Mics> rows_before(int64_t iteration, int64_t tile) const {
    if (iteration == 0) return starting_rows(item_.m, plan_.start, item_.whitenings[tile]);
    Matrix<Mics> w;
    item_.matrices(tile).read(history_.demixing(iteration - 1), n_, item_.m, w);
    return w;
  }

  // Whitens a block, and takes the sources' gradient back through the filters to the last W.
  NOINLINE void start(int64_t block, int64_t end, Scratch<Mics>& scratch) {
    const Range tiles = item_.tiles_of(block);
    const int64_t* const order = history_.order(plan_.n_stages);
    for (int64_t tile = tiles.begin; tile < tiles.end; ++tile) {
      whiten_tile(item_, tile);
      Matrix<Mics>& w = grad_w_[tile] = rows_before(end, tile);
      if (plan_.sort) reorder(item_, tile, n_, order, false, w);
      scratch.block_matrices[tile - tiles.begin] =
          project_tile(item_, tile, n_, w, plan_.ref_mic, {});
    }
    filter_backward(item_.unmasked(), block, n_, job_.grad_sources, job_.grad_mixture, false,
                    scratch);
    for (int64_t tile = tiles.begin; tile < tiles.end; ++tile) {
      const Matrix<Mics> w = grad_w_[tile];
      Projection<Mics> grad = {{}, {}, scratch.block_sums[tile - tiles.begin]};
      grad_factors_[tile] = {};
      project_back_adjoint(item_.m, n_, item_.whitenings[tile], w, plan_.ref_mic, grad,
                           grad_w_[tile], grad_factors_[tile]);
      if (plan_.sort) reorder(item_, tile, n_, order, true, grad_w_[tile]);
    }
  }

  float largest_gradient() const {
    Lanes sizes = {};
    for (int64_t tile = 0; tile < item_.n_tiles; ++tile)
      sizes = max(sizes, largest_part(item_.m, n_, grad_w_[tile]));
    return largest_lane(sizes);
  }

  // Takes the gradient of an iteration's powers to the W before it, if there is such a gradient.
  void take_back_powers(int64_t iteration, int64_t tile, Scratch<Mics>& scratch) {
    if (!later_.weights.data) return;
    power_backward(item_, tile, n_, rows_before(iteration, tile), later_.band, later_.weights,
                   scratch, grad_w_[tile]);
  }

  // One pass takes back the next iteration's powers, and then this one's repair and update.
  NOINLINE void take_back(int64_t iteration, float limit, const Workers<Mics>& workers) {
    if (n_terms_ + 3 > kMostTerms) write_gradient(nullptr, workers);
    const Place place(plan_, iteration);
    const Stage& stage = *place.stage;
    Term &of_weights = terms_[n_terms_], &of_powers = terms_[n_terms_ + 1],
         &of_slopes = terms_[n_terms_ + 2];
    of_weights.band = of_powers.band = of_slopes.band = band_of(stage);
    n_terms_ += 2 + has_slope(stage);

    const float* const powers = history_.powers(iteration);
    const Update update =
        priors_.weigh(stage, powers, of_weights.weights.data, of_slopes.weights.data, workers);
    const UpdateGradients out = {nullptr, of_powers.weights, priors_.view(grad_slopes_),
                                 of_weights.forms, of_slopes.forms};
    const BandedResult<Mics> grad_weights = {item_, out.weights, update.band, block_sums_[0]};
    const BandedResult<Mics> grad_slopes = {item_, out.slope, kAllBins, block_sums_[1]};
    workers.for_each_group(item_, iteration % 2, [&](Range tiles, Scratch<Mics>& scratch) {
      for (int64_t tile = tiles.begin; tile < tiles.end; ++tile) {
        Matrix<Mics>& grad_w = grad_w_[tile];
        take_back_powers(iteration + 1, tile, scratch);
        if (place.repairs)
          reorder(item_, tile, n_, history_.order(&stage - plan_.stages), true, grad_w);
        const Lanes size = largest_part(item_.m, n_, grad_w);
        if (any(size > limit)) scale(item_.m, n_, grad_w, size > limit ? limit / size : splat(1));
        const Matrix<Mics> w = rows_before(iteration, tile);
        update_backward(item_, tile, n_, w, update, out, scratch, grad_w);
        write_power_forms(item_, tile, n_, w, update.band, of_powers.forms);
      }
      write_forms(grad_weights, tiles, n_, out.forms);
      if (has_slope(stage)) write_forms(grad_slopes, tiles, n_, out.slope_forms);
    });
    grad_weights.finish(n_);
    if (has_slope(stage)) grad_slopes.finish(n_);
    priors_.backward(stage, powers, grad_slopes_, out.weights.data, workers);
    later_ = of_powers;
  }

  // The adjoint of starting_rows.
  NOINLINE void add_start_gradient(int64_t tile) {
    const Mics m = item_.m;
    FactorGradients<Mics>& grad = grad_factors_[tile];
    if (plan_.start == kMicrophones)
      return add_multiple(m, n_, grad.inverse, splat(1), grad_w_[tile]);
    for (int k = 0; k < n_; ++k) {
      for (int j = 0; j < m; ++j) grad.components[j][m - 1 - k] = conj(grad_w_[tile][k][j]);
    }
  }

  // See whitening_adjoint. Q falls with the mixture's level, and Q⁻¹ rises with it.
  NOINLINE float radial_slope() const {
    const Mics m = item_.m;
    Lanes sum = {};
    for (int64_t tile = 0; tile < item_.n_tiles; ++tile) {
      const Whitening<Mics>& whitening = item_.whitenings[tile];
      for (int i = 0; i < m; ++i) {
        const Complex slope = inner(m, grad_factors_[tile].inverse[i], whitening.inverse[i]) -
                              inner(m, grad_factors_[tile].matrix[i], whitening.matrix[i]);
        sum += first_lanes(item_.bins_in(tile)) ? slope.re : Lanes{};
      }
    }
    return sum_lanes(sum) / (m * item_.batch.n_bins);
  }

  // Adds the waiting terms to the mixture's gradient, and with a `radial` slope, the factors'
  // share. New terms then start from the first, so the last one's weights outlast the next pass.
  NOINLINE void write_gradient(const float* radial, const Workers<Mics>& workers) {
    const MixtureGradient job = {terms_, n_terms_, {}, radial, job_.grad_mixture, true};
    const auto read_factors = [&](int64_t tile, FactorGradients<Mics>& grad) {
      grad = grad_factors_[tile];
    };
    workers.for_each_block(item_, [&](int64_t block, Scratch<Mics>& scratch) {
      write_mixture_gradient<Mics>(item_, block, job, read_factors, scratch);
    });
    n_terms_ = 0;
  }

  Item<Mics> item_;
  const Plan& plan_;
  const BackwardJob& job_;
  int n_, n_terms_ = 0;
  PlanPriors<Mics> priors_;
  ItemHistory history_;
  Matrix<Mics>* grad_w_;
  FactorGradients<Mics>* grad_factors_;
  float *block_sums_[2], *grad_slopes_;
  Term terms_[kMostTerms], later_ = {};  // The last is that of the next iteration's powers.
};

template <class Mics>
Status solve_backward(Mics m, const Batch& batch, const Plan& plan, const BackwardJob& job) {
  prefer_huge_pages(job.grad_mixture.data, batch.n_items * job.grad_mixture.item_stride * 8);
  return run_on_items<BackwardSolver<Mics>>(m, batch, 5 * job.n_last + 12, plan, job);
}

}  // namespace
