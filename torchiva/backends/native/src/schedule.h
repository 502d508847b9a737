// Shares a batch out among threads: whole items while there are enough, then blocks.
#pragma once

#include "update.h"

namespace {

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

using Task = Callback<int64_t, int>;  // Takes its index and the worker's.

// The threads that work on one item: the whole team, or just the present thread.
template <class Mics>
struct Crew {
  using Job = Callback<int64_t, const Crew&>;  // Takes the item's index.

  Team* team;
  Scratch<Mics>* scratches;
  char* workspace;  // The item's own, until it is finished.

  // Calls body(block, scratch) for every block.
  NOINLINE void for_each_block(const Item<Mics>& item,
                               Callback<int64_t, Scratch<Mics>&> body) const {
    if (team) {
      const auto on_worker = [&](int64_t block, int worker) { body(block, scratches[worker]); };
      Task(on_worker).run_on(*team, item.n_blocks);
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
template <class Mics>
NOINLINE Status for_each_item(const Batch& batch, int64_t n_passes, size_t workspace_bytes,
                              typename Crew<Mics>::Job body) {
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
    body(index, Crew<Mics>{nullptr, scratches + worker, workspaces + worker * workspace_bytes});
  };
  Task(whole_item).run_on(team, n_whole);
  for (int64_t index = n_whole; index < batch.n_items; ++index) {
    body(index, Crew<Mics>{&team, scratches, workspaces});
  }
  return kDone;
}

}  // namespace
