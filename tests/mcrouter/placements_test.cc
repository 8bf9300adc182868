#include <gtest/gtest.h>

#include <fstream>
#include <sstream>

#include "balancer/ch3.h"
#include "balancer/hash.h"
#include "balancer/placement.h"
#include "balancer/spooky_hash.h"

namespace carpool {
namespace {

TEST(Ch3, AgreesWithEveryRecordedPlacement) {
  std::ifstream file("tests/mcrouter/ch3.tsv");
  std::string line;
  std::getline(std::getline(file, line), line);
  int rows = 0;
  for (; std::getline(file, line); ++rows) {
    std::istringstream row(line);
    std::array<std::string, 4> cells;
    for (std::string& cell : cells) std::getline(row, cell, '\t');
    EXPECT_EQ(Ch3(cells[0] + cells[2], std::stoul(cells[1])), std::stoul(cells[3])) << line;
  }
  EXPECT_EQ(rows, 600);
  EXPECT_EQ(Ch3("", 100), 72);
}

TEST(Ch3, DividesKeysAsMcrouterDoesWithAndWithoutWeights) {
  std::array<int, 3> plain{};
  std::array<int, 3> weighted{};
  for (int key = 0; key < 1000; ++key) {
    ++plain[Ch3(std::to_string(key), 3)];
    ++weighted[WeightedCh3(std::to_string(key), std::array{1.0, 1.0, 0.7})];
  }
  EXPECT_EQ(plain, (std::array{307, 342, 351}));
  EXPECT_EQ(weighted, (std::array{341, 371, 288}));
}

TEST(Ch3, TakesTheLastAttemptWhenNoServerHasWeight) {
  EXPECT_EQ(WeightedCh3("key", std::vector(100, 0.0)), Ch3("key03", 100));
}

TEST(Ch3, IsADistributionThatGoesByPositionAndStopsAtTheHashStop) {
  std::vector<Placement::Member> members(100);
  for (size_t i = 0; i < members.size(); ++i)
    members[i].name = std::to_string(Hash(std::to_string(i)));
  const Placement placement(members, {Distribution::kCh3});
  for (const char* key : {"sample", "sample|#|tail"}) EXPECT_EQ(placement.Pick(key, Hash(key)), 97);
}

TEST(Crc32Position, AgreesWithMcrouter) { EXPECT_EQ(Crc32Position("sample", 100), 7); }

// From the results that its author published.
TEST(SpookyHash, AgreesOnEachSideOfEveryBlockSize) {
  std::string bytes;
  for (int i = 0; i < 512; ++i) bytes += static_cast<char>(i + 128);
  const std::vector<std::pair<size_t, uint32_t>> known = {
      {0, 0x6bf50919},   {1, 0x70de1d26},   {8, 0xee193982},   {15, 0x83ec01f9}, {16, 0xf274736c},
      {31, 0x027bca7c},  {32, 0xe5cfc8b6},  {48, 0x390e5fdc},  {63, 0x09c1afb4}, {191, 0xe13d9e19},
      {192, 0x77e012bd}, {255, 0x2f40ee0b}, {288, 0x47880140}, {511, 0xcc1c8250}};
  for (const auto& [length, hash] : known)
    EXPECT_EQ(SpookyHash32(bytes.substr(0, length), 0), hash) << length;
}

}  // namespace
}  // namespace carpool
