// Every public header, type, field, constant and function of this release. It has only to compile.
#include "balancer/hash.h"
#include "balancer/health.h"
#include "balancer/key_hash.h"
#include "balancer/placement.h"
#include "balancer/published.h"
#include "balancer/roster.h"
#include "balancer/shares.h"
#include "batching/coalescer.h"
#include "batching/fetch_plan.h"
#include "batching/linger.h"
#include "batching/rider.h"
#include "batching/sliding_window.h"
#include "protocol/binary_header.h"
#include "protocol/binary_parser.h"
#include "protocol/binary_reply.h"
#include "protocol/data_block.h"
#include "protocol/datagram.h"
#include "protocol/line.h"
#include "protocol/outcome.h"
#include "protocol/reply_parser.h"
#include "protocol/reply_writer.h"
#include "protocol/request.h"
#include "protocol/request_parser.h"
#include "protocol/request_writer.h"
#include "protocol/tokens.h"

namespace carpool::release_c311b41 {

template <typename Type>
Type Any();
void Use(const auto&... /*things*/) {}

void UseEverything() {  // NOLINT(readability-function-size)
  (void)Hash(Any<std::string_view>());
  (void)Claim(Any<uint64_t>(), Any<uint64_t>());
  Use(Any<Health::Instant>());
  Use(Health(Any<Health::Instant>()));
  (void)Any<Health&>().up();
  (void)Any<Health&>().up_since();
  (void)Any<Health&>().outages();
  (void)Any<Health&>().next_probe();
  Any<Health&>().OnFailure(Any<Health::Instant>());
  Any<Health&>().Suspend(Any<Health::Instant>());
  Any<Health&>().OnRecovery(Any<Health::Instant>());
  Use(KeyHash::kXxh3, KeyHash::kCrc16, KeyHash::kCrc32, KeyHash::kCrc32a, KeyHash::kFnv1Of32,
      KeyHash::kFnv1Of64, KeyHash::kFnv1aOf32, KeyHash::kFnv1aOf64, KeyHash::kHsieh,
      KeyHash::kJenkins, KeyHash::kMd5, KeyHash::kMurmur, KeyHash::kOneAtATime);
  (void)Name(Any<KeyHash>());
  (void)Hash(Any<KeyHash>(), Any<std::string_view>());
  (void)Md5Words(Any<std::string_view>());
  Use(kKeyHashNames);
  Use(Distribution::kRendezvous, Distribution::kKetama, Distribution::kModula, Distribution::kJump);
  (void)Name(Any<Distribution>());
  Use(&PlacementScheme::distribution, &PlacementScheme::hash, &PlacementScheme::hash_tag);
  Use(&Placement::Member::name, &Placement::Member::weight);
  Use(Placement(Any<std::span<const Placement::Member>>(), Any<PlacementScheme>()));
  (void)Any<Placement&>().Pick(Any<std::string_view>(), Any<uint64_t>());
  (void)Any<Placement&>().Pick(Any<uint64_t>());
  (void)Any<Placement&>().scheme();
  Use(Placement::kSlots);
  Use(kDistributionNames);
  Use(Any<Roster::Instant>());
  Use(&Roster::Terms::least_absence, &Roster::Terms::aftermath);
  Use(&Roster::Sighting::up, &Roster::Sighting::outages);
  Use(&Roster::View::current, &Roster::View::detours, &Roster::View::review_at,
      &Roster::View::ejections, &Roster::View::last_ejected);
  Use(Roster(Any<std::vector<Placement::Member>>(), Any<std::shared_ptr<const Placement>>()));
  Any<Roster&>().SetTerms(Any<Roster::Terms>());
  Any<Roster&>().Observe(Any<std::span<const Roster::Sighting>>(), Any<Roster::Instant>());
  Any<Roster&>().Review(Any<Roster::Instant>());
  (void)Any<Roster&>().Poll(Any<uint64_t&>());
  Use(Roster::kMaxDetours);
  Use(Any<Score>());
  (void)PowerScore(Any<double>());
  (void)LogScore();
  (void)ComputeShares(Any<std::span<const uint64_t>>(), Any<const Score&>(), Any<double>());
  Use(Command::kGet, Command::kGets, Command::kGat, Command::kGats, Command::kLeaseGet,
      Command::kSet, Command::kAdd, Command::kReplace, Command::kAppend, Command::kPrepend,
      Command::kCas, Command::kLeaseSet, Command::kIncr, Command::kDecr, Command::kTouch,
      Command::kDelete, Command::kMetaGet, Command::kMetaSet, Command::kMetaDelete,
      Command::kMetaArithmetic, Command::kMetaDebug, Command::kMetaNoop, Command::kFlushAll,
      Command::kVersion, Command::kVerbosity, Command::kStats, Command::kQuit);
  (void)Name(Any<Command>());
  (void)IsRetrieval(Any<Command>());
  (void)IsLeaseCommand(Any<Command>());
  (void)IsMeta(Any<Command>());
  (void)IsStore(Any<Command>());
  Use(MetaFlags());
  Use(MetaFlags(Any<std::string_view>()));
  (void)Any<MetaFlags&>().Has(Any<char>());
  (void)Any<MetaFlags&>().HasAny(Any<std::string_view>());
  (void)Any<MetaFlags&>().letters();
  Any<MetaFlags&>().Add(Any<char>());
  Use(Source::kClient, Source::kBroadcast, Source::kReplication);
  Use(&Request::command, &Request::quiet, &Request::mode, &Request::source, &Request::value_bytes,
      &Request::key, &Request::meta, &Request::opaque, &Request::flags, &Request::ttl,
      &Request::vivify_ttl, &Request::recache_ttl, &Request::cas, &Request::new_cas,
      &Request::delta, &Request::initial);
  (void)IsRead(Any<const Request&>());
  (void)KeepsValue(Any<const Request&>());
  (void)AsMeta(Any<const Request&>());
  (void)MetaRequest(Any<Command>(), Any<std::string_view>(), Any<std::string_view>());
  (void)DeleteRequest(Any<std::string_view>(), Any<Source>());
  (void)TtlForCopy(Any<int64_t>(), Any<int64_t>());
  Use(kMaxKeyBytes, kMaxOpaqueBytes, kMaxRelativeTtl, kCommandNames, kSourceNames);
  Use(&Rider::hash, &Rider::next, &Rider::twin, &Rider::starts_batch, &Rider::request);
  (void)Any<RiderQueue&>().empty();
  (void)Any<RiderQueue&>().front();
  Any<RiderQueue&>().Push(Any<Rider&>());
  Any<RiderQueue&>().InsertAfter(Any<Rider*>(), Any<Rider&>());
  (void)Any<RiderQueue&>().Pop();
  Use(&Coalescer::Batch::first, &Coalescer::Batch::keys, &Coalescer::Batch::merged,
      &Coalescer::Batch::with_cas);
  (void)Any<Coalescer&>().Add(Any<Rider&>());
  (void)Any<Coalescer&>().Take(Any<int>(), Any<RiderQueue&>());
  (void)Any<Coalescer&>().empty();
  (void)Any<Coalescer&>().front();
  Use(Coalescer::kMaxBatchKeys, Coalescer::kMaxBatchBytes);
  Use(Any<FetchPlan::Value>());
  Use(Any<FetchPlan::Found>());
  Any<FetchPlan&>().Fetch(Any<std::string>(), Any<std::function<void(FetchPlan::Value)>>());
  Any<FetchPlan&>().FetchAll(Any<std::vector<std::string>>(),
                             Any<std::function<void(std::span<const FetchPlan::Value>)>>());
  (void)Any<FetchPlan&>().Run(
      Any<const std::function<FetchPlan::Found(std::span<const std::string>)>&>());
  (void)Any<FetchPlan&>().NextBatch();
  Any<FetchPlan&>().Supply(Any<std::string_view>(), Any<std::string_view>());
  Use(&Linger::Plan::completions, &Linger::Plan::limit);
  Use(Linger(Any<std::chrono::nanoseconds>()));
  (void)Any<Linger&>().Next(Any<int>(), Any<int>());
  Use(Any<SlidingWindow::Instant>());
  Use(&SlidingWindow::Limits::min_keys, &SlidingWindow::Limits::initial_keys,
      &SlidingWindow::Limits::max_keys);
  Use(SlidingWindow());
  Use(SlidingWindow(Any<SlidingWindow::Limits>()));
  (void)Any<SlidingWindow&>().Room();
  (void)Any<SlidingWindow&>().size();
  (void)Any<SlidingWindow&>().in_flight();
  (void)Any<SlidingWindow&>().limits();
  Any<SlidingWindow&>().ShareWith(Any<int>());
  Any<SlidingWindow&>().OnSent(Any<int>(), Any<SlidingWindow::Instant>());
  Any<SlidingWindow&>().OnReply(Any<int>(), Any<SlidingWindow::Instant>(),
                                Any<SlidingWindow::Instant>());
  Any<SlidingWindow&>().OnLoss(Any<int>(), Any<SlidingWindow::Instant>(),
                               Any<SlidingWindow::Instant>());
  Any<SlidingWindow&>().OnAbort(Any<int>());
  (void)Any<BinaryVerb&>().retrieves();
  Use(&BinaryVerb::command, &BinaryVerb::quiet, &BinaryVerb::echoes_key);
  Use(BinaryHeader(Any<std::string_view>()));
  (void)Any<BinaryHeader&>().bytes();
  (void)Any<BinaryHeader&>().opcode();
  (void)Any<BinaryHeader&>().verb();
  (void)Any<BinaryHeader&>().key_bytes();
  (void)Any<BinaryHeader&>().extras_bytes();
  (void)Any<BinaryHeader&>().body_bytes();
  (void)Any<BinaryHeader&>().opaque();
  (void)Any<BinaryHeader&>().cas();
  Use(BinaryHeader::kBytes, BinaryHeader::kMagic);
  (void)IsBinary(Any<const Request&>());
  Use(kBinaryVerbs);
  Use(BinaryParser::Event::kNeedMore, BinaryParser::Event::kRequest, BinaryParser::Event::kData,
      BinaryParser::Event::kTooLarge, BinaryParser::Event::kUnknown, BinaryParser::Event::kInvalid,
      BinaryParser::Event::kClose);
  Use(BinaryParser(Any<size_t>()));
  (void)Any<BinaryParser&>().Next(Any<std::string_view&>());
  (void)Any<BinaryParser&>().request();
  (void)Any<BinaryParser&>().text();
  (void)Any<BinaryParser&>().inside_data();
  Use(BinaryParser::kMaxEncodedKeyBytes);
  (void)Any<Line&>().view();
  Use(Status::kOk, Status::kMiss, Status::kNotStored, Status::kExists, Status::kError);
  Use(&Outcome::status, &Outcome::has_body, &Outcome::flags, &Outcome::cas, &Outcome::meta,
      &Outcome::ttl, &Outcome::size, &Outcome::idle_seconds, &Outcome::hit_before);
  (void)WriteBinaryReply(Any<const BinaryHeader&>(), Any<std::string_view>(), Any<const Outcome&>(),
                         Any<size_t>(), Any<Line&>());
  WriteBinaryCount(Any<const BinaryHeader&>(), Any<const Outcome&>(), Any<std::string_view>(),
                   Any<Line&>());
  WriteBinaryError(Any<const BinaryHeader&>(), Any<std::string_view>(), Any<Line&>());
  WriteBinaryHead(Any<const BinaryHeader&>(), Any<size_t>(), Any<size_t>(), Any<Line&>());
  Any<DataBlock&>().Expect(Any<size_t>());
  (void)Any<DataBlock&>().open();
  (void)Any<DataBlock&>().well_ended();
  (void)Any<DataBlock&>().Take(Any<std::string_view&>());
  Use(ReplyKind::kValue, ReplyKind::kEnd, ReplyKind::kStored, ReplyKind::kNotStored,
      ReplyKind::kExists, ReplyKind::kNotFound, ReplyKind::kDeleted, ReplyKind::kTouched,
      ReplyKind::kNumber, ReplyKind::kOk, ReplyKind::kVersion, ReplyKind::kStat,
      ReplyKind::kMetaValue, ReplyKind::kMetaDone, ReplyKind::kMetaMiss, ReplyKind::kMetaNotFound,
      ReplyKind::kMetaNotStored, ReplyKind::kMetaExists, ReplyKind::kMetaDebug,
      ReplyKind::kMetaNoop, ReplyKind::kRefusal, ReplyKind::kUnknownCommand);
  (void)Any<Reply&>().has_data();
  Use(&Reply::kind, &Reply::value_bytes, &Reply::line, &Reply::key, &Reply::opaque,
      &Reply::outcome);
  (void)Answers(Any<const Reply&>(), Any<const Request&>());
  Use(ReplyParser::Event::kNeedMore, ReplyParser::Event::kReply, ReplyParser::Event::kData,
      ReplyParser::Event::kLastData, ReplyParser::Event::kMalformed);
  (void)Any<ReplyParser&>().Next(Any<std::string_view&>());
  (void)Any<ReplyParser&>().reply();
  (void)Any<ReplyParser&>().data();
  Use(ReplyParser::kMaxLineBytes);
  (void)Any<GetDatagram&>().Add(Any<std::string_view>(), Any<bool>(), Any<uint64_t>());
  Any<GetDatagram&>().Clear();
  (void)Any<GetDatagram&>().empty();
  (void)Any<GetDatagram&>().bytes();
  Use(GetDatagram::kHeaderBytes);
  ReadDatagram(Any<std::string_view>(),
               Any<const std::function<void(const Reply&, const std::string_view*)>&>());
  (void)WriteReply(Any<const Request&>(), Any<const Outcome&>(), Any<size_t>(), Any<Line&>());
  Use(RequestParser::Event::kNeedMore, RequestParser::Event::kRequest, RequestParser::Event::kData,
      RequestParser::Event::kLastData, RequestParser::Event::kBadData,
      RequestParser::Event::kTooLarge, RequestParser::Event::kError, RequestParser::Event::kClose);
  Use(RequestParser(Any<size_t>()));
  (void)Any<RequestParser&>().Next(Any<std::string_view&>());
  (void)Any<RequestParser&>().request();
  (void)Any<RequestParser&>().text();
  (void)Any<RequestParser&>().inside_data();
  Use(RequestParser::kMaxRetrievalLineBytes);
  WriteRequest(Any<const Request&>(), Any<Line&>());
  SkipSpaces(Any<std::string_view&>());
  (void)NextToken(Any<std::string_view&>());
  Use(ParseExact(Any<std::string_view>(), Any<uint64_t&>()));
  Use(ParseLenient(Any<std::string_view>(), Any<uint64_t&>()));
  Use(ReadBigEndian<uint32_t>(Any<std::string_view>(), 0));
  Any<Published<int>&>().Publish(Any<Published<int>&>().Poll(Any<uint64_t&>()));
}

}  // namespace carpool::release_c311b41
