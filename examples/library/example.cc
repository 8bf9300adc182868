// Parses a get, drops its repeated keys, and says which server holds each.
#include <iostream>
#include <vector>

#include "balancer/hash.h"
#include "balancer/placement.h"
#include "batching/fetch_plan.h"
#include "protocol/request_parser.h"
#include "protocol/tokens.h"

int main() {
  carpool::RequestParser parser(/*max_value_bytes=*/1024);
  std::string_view input = "get apple pear apple\r\n";
  if (parser.Next(input) != carpool::RequestParser::Event::kRequest) return 1;

  carpool::FetchPlan plan;
  for (std::string_view keys = parser.request().key; !keys.empty();) {
    plan.Fetch(std::string(carpool::NextToken(keys)), [](auto /*value*/) {});
  }

  const std::vector<carpool::Placement::Member> servers = {{"cache1"}, {"cache2"}};
  const carpool::Placement placement(servers);
  for (const std::string& key : plan.NextBatch()) {
    std::cout << key << " is on " << servers[placement.Pick(key, carpool::Hash(key))].name << '\n';
  }
}
