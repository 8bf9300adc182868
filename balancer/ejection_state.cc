#include "balancer/ejection_state.h"

#include <algorithm>
#include <utility>

namespace carpool {
namespace {

// A member goes down, which counts an outage, and then comes up.
bool IsNewer(const EjectionState::MemberHealth& one, const EjectionState::MemberHealth& other) {
  return std::pair(one.outages, one.up) > std::pair(other.outages, other.up);
}

}  // namespace

EjectionState::EjectionState(std::vector<Placement::Member> members,
                             std::shared_ptr<const Placement> whole)
    : members_(std::move(members)),
      whole_(std::move(whole)),
      records_(members_.size()),
      absent_(members_.size()),
      view_{.current = whole_} {
  view_.last_ejected.resize(members_.size());
  published_.Publish(std::make_shared<View>(view_));
}

void EjectionState::SetTerms(Terms terms) {
  const std::scoped_lock lock(mutex_);
  terms_ = {terms.least_absence, std::max(terms.aftermath, terms_.aftermath)};
}

void EjectionState::Observe(std::span<const MemberHealth> healths, Instant now) {
  const std::scoped_lock lock(mutex_);
  bool news = false;
  for (size_t i = 0; i < records_.size(); ++i) {
    Record& record = records_[i];
    if (record.latest && !IsNewer(healths[i], *record.latest)) continue;
    // One that was never seen in service may only be waiting for its first probe.
    if (record.latest && !healths[i].up) record.out_until = now + terms_.least_absence;
    record.latest = healths[i];
    news = true;
  }
  if (news) Revise(now);
}

void EjectionState::Review(Instant now) {
  const std::scoped_lock lock(mutex_);
  if (now >= view_.review_at) Revise(now);
}

std::vector<std::vector<bool>> EjectionState::RecentAbsences() {
  const std::scoped_lock lock(mutex_);
  std::vector<std::vector<bool>> absences;
  absences.reserve(detours_.size());
  for (const auto& [absent, detour] : detours_) absences.push_back(absent);
  return absences;
}

void EjectionState::RememberAbsence(const std::vector<bool>& absent, Instant now) {
  const std::scoped_lock lock(mutex_);
  if (PlaceAround(absent) != whole_) detours_[absent].forget_at = now + terms_.aftermath;
  Revise(now);
}

void EjectionState::Revise(Instant now) {
  // Each thread reads the clock for itself.
  now_ = std::max(now_, now);
  view_.review_at = Instant::max();
  for (size_t i = 0; i < records_.size(); ++i) {
    const Record& record = records_[i];
    const bool held_out = now_ < record.out_until;
    if (held_out) view_.review_at = std::min(view_.review_at, record.out_until);
    const bool absent = held_out || (record.latest && !record.latest->up);
    if (absent && !absent_[i]) {
      ++view_.ejections;
      view_.last_ejected[i] = now_;
    }
    absent_[i] = absent;
  }

  for (auto& [absent, detour] : detours_) {
    if (detour.placement == view_.current) detour.forget_at = now_ + terms_.aftermath;
  }
  std::erase_if(detours_, [this](const auto& entry) {
    return entry.first != absent_ && entry.second.forget_at <= now_;
  });
  view_.current = PlaceAround(absent_);
  view_.detours.clear();
  for (const auto& [absent, detour] : detours_) {
    view_.detours.push_back(detour.placement);
    if (absent != absent_) view_.review_at = std::min(view_.review_at, detour.forget_at);
  }
  published_.Publish(std::make_shared<View>(view_));
}

std::shared_ptr<const Placement> EjectionState::PlaceAround(const std::vector<bool>& absent) {
  if (const auto known = detours_.find(absent); known != detours_.end()) {
    return known->second.placement;
  }
  const size_t count = std::count(absent.begin(), absent.end(), true);
  if (count == 0 || count == absent.size() || detours_.size() == kMaxDetours) return whole_;
  std::vector<Placement::Member> rest = members_;
  for (size_t i = 0; i < rest.size(); ++i) {
    if (absent[i]) rest[i].weight = 0;
  }
  return detours_[absent].placement = std::make_shared<Placement>(rest, whole_->scheme());
}

}  // namespace carpool
