#include "tools/inspect/input/words.h"

#include <algorithm>
#include <iomanip>
#include <sstream>

#include "base/text.h"

namespace stanch::inspect {
namespace {

std::string amount(double value, const char* unit, bool whole) {
  std::ostringstream text;
  text << std::fixed << std::setprecision(whole || value >= 99.95 ? 0 : 1) << value << ' ' << unit;
  return text.str();
}

/// The length of the well-formed UTF-8 sequence at the start of `text`, if it is not a control character; otherwise 0.
size_t printable_length(std::string_view text) {
  const auto byte = [&](size_t at) { return at < text.size() ? static_cast<unsigned char>(text[at]) : 0; };
  if (byte(0) < 0x80) return byte(0) >= 0x20 && byte(0) != 0x7f ? 1 : 0;
  if (byte(0) < 0xc2 || byte(0) > 0xf4 || (byte(0) == 0xc2 && byte(1) < 0xa0)) return 0;
  const size_t length = byte(0) < 0xe0 ? 2 : byte(0) < 0xf0 ? 3 : 4;
  for (size_t at = 1; at < length; ++at) {
    if ((byte(at) & 0xc0) != 0x80) return 0;
  }
  return length;
}

}  // namespace

std::string size_text(uint64_t bytes) {
  constexpr std::array kUnits{"B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"};
  size_t unit = 0;
  uint64_t unit_bytes = 1;
  for (; bytes / unit_bytes >= 1024; unit_bytes *= 1024) ++unit;
  return amount(static_cast<double>(bytes) / static_cast<double>(unit_bytes), kUnits[unit], unit == 0);
}

std::string growth_text(int64_t bytes) {
  return (bytes < 0 ? "-" : "+") + size_text(static_cast<uint64_t>(std::abs(bytes)));
}

std::string time_text(double seconds) {
  if (seconds < 1) return amount(seconds * 1000, "ms", seconds >= 0.01);
  if (seconds < 120) return amount(seconds, "s", seconds >= 10);
  if (seconds < 2 * 3600) return amount(seconds / 60, "min", true);
  return seconds < 48 * 3600 ? amount(seconds / 3600, "h", false) : amount(seconds / 86400, "days", true);
}

std::string percent_text(uint64_t part, uint64_t whole) {
  return std::to_string(whole != 0 ? (part * 100 + whole / 2) / whole : 0) + '%';
}

std::string hex_text(uint64_t value) {
  std::ostringstream text;
  text << "0x" << std::hex << value;
  return text.str();
}

std::string class_text(uint64_t object_size) { return object_size != 0 ? size_text(object_size) : "large"; }

std::string printable(const std::string& text) {
  std::string safe;
  for (std::string_view rest = text; !rest.empty();) {
    const size_t length = printable_length(rest);
    safe += length != 0 ? rest.substr(0, length) : Text<8>("\\x", HexByte{static_cast<std::byte>(rest.front())}).view();
    rest.remove_prefix(std::max<size_t>(length, 1));
  }
  return safe;
}

std::string headline(const Report& report) {
  std::ostringstream text;
  text << printable(report.command) << ", pid " << report.pid;
  if (!report.members.empty())
    text << ", and " << report.members.size() - 1
         << (report.members.size() == 2 ? " other process" : " other processes");
  if (report.uptime_ms != 0) text << ", up " << time_text(static_cast<double>(report.uptime_ms) / 1000);
  const time_t saved = report.unix_time;
  if (tm date{}; !report.live && gmtime_r(&saved, &date) != nullptr)
    text << ", saved " << std::put_time(&date, "%F %T UTC");
  if (report.live && !report.keeper) {
    text << "\nIt is under Stanch, which has no thread in it: nothing has grown enough to be watched, or its log says "
            "why.";
  }
  return text.str();
}

std::vector<std::string> tabulate(const std::vector<std::vector<std::string>>& rows, std::string_view alignments) {
  std::vector<size_t> widths(alignments.size());
  for (const auto& row : rows) {
    for (size_t column = 0; column < row.size(); ++column)
      widths[column] = std::max(widths[column], row[column].size());
  }
  std::vector<std::string> lines;
  for (const auto& row : rows) {
    std::string& line = lines.emplace_back();
    for (size_t column = 0; column < row.size(); ++column) {
      const std::string padding(widths[column] - row[column].size(), ' ');
      line.append(column != 0 ? "  " : "")
          .append(alignments[column] == '<' ? row[column] + padding : padding + row[column]);
    }
    line.erase(line.find_last_not_of(' ') + 1);
  }
  return lines;
}

}  // namespace stanch::inspect
