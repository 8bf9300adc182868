#include <gtest/gtest.h>

#include <algorithm>
#include <filesystem>
#include <fstream>

#include "balancer/hash.h"
#include "proxy/runtime/buffer.h"
#include "proxy/runtime/machine.h"

namespace carpool {
namespace {

TEST(Buffer, HoldsWhatAStringWouldThroughAnyAppendsAndConsumes) {
  Buffer buffer;
  std::string model;
  for (uint64_t step = 0; step < 1000; ++step) {
    const uint64_t draw = CombineHashes(1, step);
    const std::string piece(draw % (step % 7 == 0 ? 150'000 : 300), static_cast<char>(step));
    Buffer other;
    other.Append(piece);
    step % 2 == 0 ? buffer.Append(other) : buffer.Append(piece);
    model += piece;
    const size_t consumed = (draw >> 32) % (model.size() + 1);
    buffer.Consume(consumed);
    model.erase(0, consumed);
    ASSERT_TRUE(buffer.ToString() == model && buffer.size() == model.size()) << step;
  }
}

TEST(Buffer, SharesALargeValueAndNeverWritesIntoASharedBlock) {
  Buffer value;
  value.Append(std::string(10'000, 'v'));
  Buffer reply;
  reply.Append(value);
  EXPECT_EQ(reply.slices()[0].bytes.data(), value.slices()[0].bytes.data());
  reply.Append("1");
  value.Append("2");
  value.Clear();
  EXPECT_EQ(reply.ToString(), std::string(10'000, 'v') + "1");
}

int CoresGiven(const std::string& name,
               std::initializer_list<std::pair<const char*, const char*>> files) {
  const std::filesystem::path root = testing::TempDir() + "/" + name;
  for (const auto& [path, text] : files) {
    std::filesystem::create_directories((root / path).parent_path());
    std::ofstream(root / path) << text;
  }
  return UsableCores(root);
}

TEST(UsableCores, IsTheTightestQuotaRoundedUp) {
  const auto allowed = static_cast<int>(AllowedCores().size());
  EXPECT_EQ(CoresGiven("none", {{"proc/self/cgroup", "0::/a\n"},
                                {"sys/fs/cgroup/a/cpu.max", "max 100000"}}),
            allowed);
  EXPECT_EQ(
      CoresGiven("up", {{"proc/self/cgroup", "0::/\n"}, {"sys/fs/cgroup/cpu.max", "150 100"}}),
      std::min(allowed, 2));
  EXPECT_EQ(CoresGiven("parent", {{"proc/self/cgroup", "0::/a/b\n"},
                                  {"sys/fs/cgroup/a/cpu.max", "50 100"},
                                  {"sys/fs/cgroup/a/b/cpu.max", "800 100"}}),
            1);
  EXPECT_EQ(CoresGiven("v1", {{"proc/self/cgroup", "3:cpu,cpuacct:/a\n"},
                              {"sys/fs/cgroup/cpu/a/cpu.cfs_quota_us", "100"},
                              {"sys/fs/cgroup/cpu/a/cpu.cfs_period_us", "100"}}),
            1);
}

}  // namespace
}  // namespace carpool
