// The linear assignment problem, as in linalg/assignment.py.
#pragma once

#include "lanes.h"

namespace {

// In each lane, the row that each source takes, as linalg.best_match chooses it.
template <class Mics>
class Assignment {
 public:
  Lanes rows[Mics::kMost];

  // `scores` are n × n, and are used up.
  NOINLINE Assignment(int n, Lanes* scores, float margin) : n_(n), scores_(scores) {
    for (int i = 0; i < n * n; ++i)
      scores[i] = scores[i] == scores[i] ? min(max(scores[i], -1e30f), splat(1e30f)) : Lanes{};
    for (int k = 0; k < n; ++k) scores[k * n + k] += margin, rows[k] = splat(k);
    if (n <= kMostToTryAll) try_all<0>(0, Lanes{});
    for (int lane = 0; n > kMostToTryAll && lane < kLanes; ++lane) augment_each_source(lane);
  }

 private:
  static constexpr int kMostToTryAll = 4;
  static constexpr float kHuge = 3e38f;  // Beyond any sum of the clamped scores.

  // `taken` has a bit for each row that the sources before this one hold.
  // The depth is known to the compiler, because a GPU's cannot size the stack of a recursion.
  template <int Source>
  NOINLINE void try_all(int taken, Lanes total) {
    if (Source == n_) {
      for (int k = 0; k < n_; ++k) rows[k] = total > best_ ? splat(tried_[k]) : rows[k];
      best_ = max(best_, total);
      return;
    }
    if constexpr (Source < lesser(kMostToTryAll, Mics::kMost)) {
      for (int row = 0; row < n_; ++row) {
        tried_[Source] = row;
        if (!(taken >> row & 1))
          try_all<Source + 1>(taken | 1 << row, total + scores_[Source * n_ + row]);
      }
    }
  }

  // The Hungarian method: each source in turn enters along the shortest augmenting path. The
  // prices keep every edge's length from going negative, so Dijkstra's algorithm finds that path.
  void augment_each_source(int lane) {
    constexpr int kStart = Mics::kMost;  // An extra row, which holds the entering source.
    int holder[kStart + 1], parent[kStart];
    double price[kStart + 1] = {}, distance[kStart + 1];
    for (int row = 0; row < n_; ++row) holder[row] = -1;
    const auto cost = [&](int source, int row) {
      return price[row] - (row == kStart ? 0 : in_lane(scores_[source * n_ + row], lane));
    };
    for (int source = 0; source < n_; ++source) {
      int at = kStart, reached = 0;
      holder[at] = source, distance[at] = 0;
      for (int row = 0; row < n_; ++row) distance[row] = kHuge;
      while (holder[at] >= 0) {
        const double so_far = distance[at] - cost(holder[at], at);
        int nearest = -1;
        for (int row = 0; row < n_; ++row) {
          if (reached >> row & 1) continue;
          const double length = so_far + cost(holder[at], row);
          if (length < distance[row]) distance[row] = length, parent[row] = at;
          if (nearest < 0 || distance[row] < distance[nearest]) nearest = row;
        }
        at = nearest, reached |= 1 << at;
      }
      for (int row = 0; row < n_; ++row)
        price[row] += reached >> row & 1 ? distance[at] - distance[row] : 0;
      for (; at != kStart; at = parent[at]) holder[at] = holder[parent[at]];
    }
    for (int row = 0; row < n_; ++row) set_lane(rows[holder[row]], lane, row);
  }

  int n_, tried_[Mics::kMost];
  Lanes *scores_, best_ = splat(-kHuge);
};

}  // namespace
