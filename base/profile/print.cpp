#include "base/profile/profile.h"

namespace stanch::profile {
namespace {

void print_path(std::string_view path, Document& text) {
  for (const char letter : path) {
    const bool plain = letter > ' ' && letter <= '~' && letter != '%' && letter != '#';
    plain ? text << letter : text << '%' << HexByte{static_cast<std::byte>(letter)};
  }
  if (path.empty()) text << '-';
}

void print_site(const Profile& profile, const Site& site, Document& text) {
  constexpr size_t kFramesPerLine = 4;
  text << '\n' << profile[site.comments] << "site " << site.number << "\n  policy " << name_of(site.pinned);
  if (site.is_guarded) text << "\n  guard on";
  if (site.capacity != 0) text << "\n  capacity " << site.capacity;
  text << "\n  largest " << site.largest;
  size_t printed = 0;
  for (const ReturnAddress frame : profile.stack_of(site)) {
    text << (printed++ % kFramesPerLine == 0 ? "\n  stack " : " ") << profile[profile.modules[frame.module].name]
         << "+0x" << Hex{frame.offset};
  }
  for (const TrainingRun& run : site.runs) {
    text << "\n  run " << Hex{run.id};
    for (const auto& [name, field] : kRunFields) text << ' ' << name << '=' << run.*field;
  }
  text << '\n';
}

}  // namespace

void print(const Profile& profile, Document& text) {
  text << profile[profile.opening_comments] << kFormatName << ' ' << kVersion << "\n\n";
  for (const Module& module : profile.modules) {
    text << kRoleNames[static_cast<size_t>(module.role)] << ' ' << profile[module.name] << ' '
         << profile[module.build_id] << ' ';
    print_path(profile[module.path], text);
    text << '\n';
  }
  for (const Site& site : profile.sites) print_site(profile, site, text);
  text << '\n' << profile[profile.closing_comments] << "end\n";
}

}  // namespace stanch::profile
