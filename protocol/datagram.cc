#include "protocol/datagram.h"

#include "protocol/line.h"

namespace carpool {

bool GetDatagram::Add(std::string_view key, bool with_cas, uint64_t serial) {
  Line line;
  line << "mg " << key << (with_cas ? " v f c k O" : " v f k O") << serial << "\r\n";
  if (line.view().size() > bytes_.size() - size_) return false;
  size_ += line.view().copy(bytes_.data() + size_, line.view().size());
  return true;
}

void ReadDatagram(
    std::string_view datagram,
    const std::function<void(const Reply&, const std::string_view* value)>& on_reply) {
  using Event = ReplyParser::Event;
  // A later datagram of a message starts in the middle of a value, which may look like anything.
  if (datagram.size() < GetDatagram::kHeaderBytes || datagram[2] != 0 || datagram[3] != 0) return;
  datagram.remove_prefix(GetDatagram::kHeaderBytes);
  ReplyParser parser;
  while (parser.Next(datagram) == Event::kReply) {
    std::string_view value;
    if (parser.reply().kind == ReplyKind::kMetaValue) {
      if (parser.Next(datagram) != Event::kLastData) return on_reply(parser.reply(), nullptr);
      value = parser.data();
    } else if (parser.reply().kind != ReplyKind::kMetaMiss) {
      return;
    }
    on_reply(parser.reply(), &value);
  }
}

}  // namespace carpool
