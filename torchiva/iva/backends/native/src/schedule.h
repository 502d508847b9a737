// Shares a batch out among threads: whole items while there are enough, then blocks.
#pragma once

#include "update.h"

namespace {

using Task = Callback<int64_t, int>;  // Takes its index and the worker's.

// The threads that work on one item: the whole team, or just the present thread.
template <class Mics>
struct Workers {
  using Job = Callback<int64_t, const Workers&>;  // Takes the item's index.

  Team* team;
  Scratch<Mics>* scratches;
  char* workspace;  // The item's own, until it is finished.

  // Calls body(index, scratch) for every index below `count`.
  NOINLINE void for_each(int64_t count, Callback<int64_t, Scratch<Mics>&> body) const {
    if (team) {
      const auto on_worker = [&](int64_t index, int worker) { body(index, scratches[worker]); };
      Task(on_worker).run_on(*team, count);
    } else {
      for (int64_t index = 0; index < count; ++index) body(index, *scratches);
    }
  }

  void for_each_block(const Item<Mics>& item, Callback<int64_t, Scratch<Mics>&> body) const {
    for_each(item.n_blocks, body);
  }

  // The same for each block's groups of tiles that stay in the cache together. If passes take the
  // blocks in turn forwards and backwards, each starts on the data that the last one left there.
  NOINLINE void for_each_group(const Item<Mics>& item, bool backwards,
                               Callback<Range, Scratch<Mics>&> body) const {
    const int at_once = item.tiles_at_once();
    for_each_block(item, [&](int64_t block, Scratch<Mics>& scratch) {
      const Range tiles = item.tiles_of(backwards ? item.n_blocks - 1 - block : block);
      for (int64_t tile = tiles.begin; tile < tiles.end; tile += at_once)
        body({tile, lesser(tile + at_once, tiles.end)}, scratch);
    });
  }
};

// Starting a thread takes tens of microseconds, so each must get several times that in work.
int threads_worth_starting(const Batch& batch, int64_t n_passes) {
  constexpr double kLeastWork = 2e6;
  const double size = double(batch.n_items) * batch.n_bins * batch.n_frames;
  const double worth = size * batch.n_mics * batch.n_mics * n_passes / kLeastWork;
  const int64_t n_tasks = batch.n_items * divide_up(batch.n_bins, kBlockBins);
  const int64_t most = lesser(lesser(batch.n_threads, Team::kLargest), n_tasks);
  return greater(1, worth < most ? int64_t(worth) : most);
}

// Calls body(index, workers) for every item. `n_passes` says roughly how often it reads the data.
template <class Mics>
NOINLINE Status for_each_item(const Batch& batch, int64_t n_passes, size_t workspace_bytes,
                              typename Workers<Mics>::Job body) {
  const int n_threads = threads_worth_starting(batch, n_passes);
  const int64_t n_whole = batch.n_items / n_threads * n_threads;
  const size_t scratch_bytes = n_threads * sizeof(Scratch<Mics>);
  const Buffer memory(scratch_bytes + (n_whole ? n_threads : 1) * workspace_bytes);
  if (!memory.data()) return kOutOfMemory;
  Scratch<Mics>* const scratches = (Scratch<Mics>*)memory.data();
  char* const workspaces = memory.data() + scratch_bytes;

  const FlushDenormals flush;
  Team team(n_threads);
  const auto whole_item = [&](int64_t index, int worker) {
    body(index, Workers<Mics>{nullptr, scratches + worker, workspaces + worker * workspace_bytes});
  };
  Task(whole_item).run_on(team, n_whole);
  for (int64_t index = n_whole; index < batch.n_items; ++index) {
    body(index, Workers<Mics>{&team, scratches, workspaces});
  }
  return kDone;
}

// Runs a `Job` on every item. Its constructor takes its workspace from an arena.
template <class Job, class Mics, class... Arguments>
Status run_on_items(Mics m, const Batch& batch, int64_t n_passes, const Arguments&... arguments) {
  if (!batch.n_items) return kDone;
  Arena measure = {0};
  Job(m, batch, 0, arguments..., measure);
  const auto one_item = [&](int64_t index, const Workers<Mics>& workers) {
    Arena workspace = {uintptr_t(workers.workspace)};
    Job(m, batch, index, arguments..., workspace).run(workers);
  };
  return for_each_item<Mics>(batch, n_passes, measure.next, one_item);
}

// Runs a `Job` on every tile of every item. Its constructor takes its workspace from an arena.
template <class Job, class... Arguments>
Status run_on_tiles(const Batch& batch, const Regression& job, const Arguments&... arguments) {
  if (!batch.n_items) return kDone;
  Arena measure = {0};
  Job(batch, job, 0, measure);
  const int n_threads = threads_worth_starting(batch, job.most_taps * greater(job.n_iter, 1));
  const Buffer memory(n_threads * measure.next);
  if (!memory.data()) return kOutOfMemory;

  const FlushDenormals flush;
  Team team(n_threads);
  const int64_t n_tiles = divide_up(batch.n_bins, kLanes);
  const auto one_tile = [&](int64_t index, int worker) {
    Arena arena = {uintptr_t(memory.data()) + worker * measure.next};
    Job(batch, job, index / n_tiles, arena).run(index % n_tiles, arguments...);
  };
  Task(one_tile).run_on(team, batch.n_items * n_tiles);
  return kDone;
}

}  // namespace
