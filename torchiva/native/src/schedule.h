// Shares a batch out among threads: whole items while there are enough, then blocks.
#pragma once

#include "update.h"

namespace {

template <class Body>
void run_on(Team& team, int64_t count, const Body& body) {
  const Team::Task task = [](const void* context, int64_t index, int worker) {
    (*static_cast<const Body*>(context))(index, worker);
  };
  team.run(count, task, &body);
}

// The threads that work on one item: the whole team, or just the present thread.
template <class Mics>
struct Crew {
  Team* team;
  Scratch<Mics>* scratches;
  char* workspace;  // The item's own, until it is finished.

  // Calls body(block, scratch) for every block.
  template <class Body>
  void for_each_block(const Item<Mics>& item, const Body& body) const {
    if (team) {
      run_on(*team, item.n_blocks, [&](int64_t block, int worker) { body(block, scratches[worker]); });
    } else {
      for (int64_t block = 0; block < item.n_blocks; ++block) body(block, *scratches);
    }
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

// Calls body(index, crew) for every item. `n_passes` says roughly how often it reads the data.
template <class Mics, class Body>
Status for_each_item(const Batch& batch, int64_t n_passes, size_t workspace_bytes,
                     const Body& body) {
  const int n_threads = threads_worth_starting(batch, n_passes);
  const int64_t n_whole = batch.n_items / n_threads * n_threads;
  const size_t scratch_bytes = n_threads * sizeof(Scratch<Mics>);
  const Buffer memory(scratch_bytes + (n_whole ? n_threads : 1) * workspace_bytes);
  if (!memory.data()) return kOutOfMemory;
  Scratch<Mics>* const scratches = (Scratch<Mics>*)memory.data();
  char* const workspaces = memory.data() + scratch_bytes;

  const FlushDenormals flush;
  Team team(n_threads);
  run_on(team, n_whole, [&](int64_t index, int worker) {
    body(index, Crew<Mics>{nullptr, scratches + worker, workspaces + worker * workspace_bytes});
  });
  for (int64_t index = n_whole; index < batch.n_items; ++index) {
    body(index, Crew<Mics>{&team, scratches, workspaces});
  }
  return kDone;
}

}  // namespace
