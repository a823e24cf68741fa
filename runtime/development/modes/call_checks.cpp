#include "runtime/development/modes/call_checks.h"

#include <poll.h>
#include <sys/epoll.h>
#include <sys/stat.h>

#include <cstdarg>
#include <cstdio>

#include "runtime/development/modes/checked_call.h"
#include "runtime/loader/loaded_objects.h"
#include "runtime/loader/next.h"
#include "runtime/loader/redirect.h"

namespace stanch::check {
namespace {

using Call = const CheckedCall&;
using Arguments = const std::array<uintptr_t, 6>&;
constexpr size_t kWide = sizeof(wchar_t);

/// The upper half of an int's register may hold anything.
size_t count_in(uintptr_t argument) { return static_cast<size_t>(std::max(static_cast<int>(argument), 0)); }

template <size_t Unit = 1>
void move_bytes(Call call, Arguments a) {
  call.reads(a[1], a[2] * Unit);
  call.writes(a[0], a[2] * Unit);
}
template <size_t Unit = 1>
void copy_bytes(Call call, Arguments a) {
  move_bytes<Unit>(call, a);
  call.copies(a[0], a[2] * Unit, a[1], a[2] * Unit);
}
template <size_t Buffer, size_t Size, size_t Unit = 1>
void fill_bytes(Call call, Arguments a) {
  call.writes(a[Buffer], a[Size] * Unit);
}

template <size_t Unit = 1>
void copy_string(Call call, Arguments a) {
  const size_t size = call.reads_string(a[1], SIZE_MAX, Unit) + Unit;
  call.writes(a[0], size);
  call.copies(a[0], size, a[1], size);
}
void copy_padded_string(Call call, Arguments a) {
  const size_t size = std::min(call.reads_string(a[1], a[2]) + 1, a[2]);
  call.writes(a[0], a[2]);
  call.copies(a[0], size, a[1], size);
}
template <bool IsLimited>
void append_string(Call call, Arguments a) {
  const size_t kept = call.reads_string(a[0]);
  const size_t added = call.reads_string(a[1], IsLimited ? a[2] : SIZE_MAX);
  call.writes(a[0], kept + added + 1);
  call.copies(a[0] + kept, added + 1, a[1], IsLimited ? std::min(added + 1, a[2]) : added + 1);
}
template <size_t Unit = 1>
void measure_string(Call call, Arguments a) {
  // Only a heap block is likely to lack an end, and these calls are too common to look up anything else.
  if (may_be_ours(pointer_at(a[0]))) call.reads_string(a[0], SIZE_MAX, Unit);
}

template <size_t Buffer, size_t Size>
void send_bytes(Call call, Arguments a) {
  call.sends(a[Buffer], a[Size]);
}
template <size_t Buffer, size_t Size>
void receive_bytes(Call call, Arguments a) {
  if (a[Buffer] != 0) call.receives(a[Buffer], a[Size]);
}
template <size_t Buffer, class T>
void receive_one(Call call, Arguments a) {
  call.receives(a[Buffer], sizeof(T));
}
template <bool IsReceived>
void transfer_vector(Call call, Arguments a) {
  call.transfers_vector(a[1], count_in(a[2]), IsReceived);
}
template <bool IsReceived>
void transfer_message(Call call, Arguments a) {
  call.transfers_message(a[1], IsReceived);
}

struct Rule {
  const char* name;
  void (*check)(Call, Arguments);
};

// clang-format off
constexpr auto kRules = std::to_array<Rule>({
    {"memcpy", copy_bytes}, {"mempcpy", copy_bytes}, {"__memcpy_chk", copy_bytes}, {"wmemcpy", copy_bytes<kWide>},
    {"memmove", move_bytes}, {"__memmove_chk", move_bytes}, {"wmemmove", move_bytes<kWide>},
    {"memset", fill_bytes<0, 2>}, {"__memset_chk", fill_bytes<0, 2>}, {"wmemset", fill_bytes<0, 2, kWide>},
    {"bzero", fill_bytes<0, 1>}, {"explicit_bzero", fill_bytes<0, 1>},
    {"strcpy", copy_string}, {"stpcpy", copy_string}, {"__strcpy_chk", copy_string}, {"wcscpy", copy_string<kWide>},
    {"strncpy", copy_padded_string}, {"stpncpy", copy_padded_string}, {"__strncpy_chk", copy_padded_string},
    {"strcat", append_string<false>}, {"__strcat_chk", append_string<false>}, {"strncat", append_string<true>},
    {"strlen", measure_string}, {"strdup", measure_string}, {"puts", measure_string}, {"wcslen", measure_string<kWide>},
    {"fread", [](Call call, Arguments a) { call.receives(a[0], a[1] * a[2]); }},
    {"fwrite", [](Call call, Arguments a) { call.reads(a[0], a[1] * a[2]); }},
    {"fgets", [](Call call, Arguments a) { call.receives(a[0], count_in(a[1])); }},
    {"read", receive_bytes<1, 2>}, {"pread", receive_bytes<1, 2>}, {"pread64", receive_bytes<1, 2>},
    {"recv", receive_bytes<1, 2>}, {"recvfrom", receive_bytes<1, 2>}, {"readlink", receive_bytes<1, 2>},
    {"getrandom", receive_bytes<0, 1>}, {"getentropy", receive_bytes<0, 1>}, {"getcwd", receive_bytes<0, 1>},
    {"write", send_bytes<1, 2>}, {"pwrite", send_bytes<1, 2>}, {"pwrite64", send_bytes<1, 2>},
    {"send", send_bytes<1, 2>}, {"sendto", send_bytes<1, 2>},
    {"readv", transfer_vector<true>}, {"preadv", transfer_vector<true>}, {"recvmsg", transfer_message<true>},
    {"writev", transfer_vector<false>}, {"pwritev", transfer_vector<false>}, {"sendmsg", transfer_message<false>},
    {"stat", receive_one<1, struct stat>}, {"lstat", receive_one<1, struct stat>}, {"fstat", receive_one<1, struct stat>},
    {"stat64", receive_one<1, struct stat>}, {"fstat64", receive_one<1, struct stat>},
    {"pipe", receive_one<0, std::array<int, 2>>}, {"pipe2", receive_one<0, std::array<int, 2>>},
    {"open", measure_string}, {"open64", measure_string}, {"access", measure_string}, {"unlink", measure_string},
    {"poll", [](Call call, Arguments a) { call.receives(a[0], a[1] * sizeof(pollfd)); }},
    {"epoll_wait", [](Call call, Arguments a) { call.receives(a[1], count_in(a[2]) * sizeof(epoll_event)); }},
});
// clang-format on

using Original = uintptr_t (*)(uintptr_t, uintptr_t, uintptr_t, uintptr_t, uintptr_t, uintptr_t);
constinit std::array<Original, kRules.size()> originals{};

[[gnu::noinline]] void check_call(size_t index, StackFrame caller, std::array<uintptr_t, 6> arguments) {
  kRules[index].check(CheckedCall(kRules[index].name, caller), arguments);
}

/// No variable's address is taken here, so it ends in a tail call, and the original seems to be called by the host.
template <size_t Index>
uintptr_t checked(uintptr_t a, uintptr_t b, uintptr_t c, uintptr_t d, uintptr_t e, uintptr_t f) {
  check_call(Index, StackFrame::calling(__builtin_frame_address(0)), {a, b, c, d, e, f});
  return originals[Index](a, b, c, d, e, f);
}

/// The call is made as it was, however much it overruns. It may then wipe the stack that a report needs, so a buffer
/// on the stack has the text measured first.
int print_checked(const char* name, StackFrame caller, char* to, size_t most, const char* format, va_list list) {
  const Buffer buffer = most != 0 ? Buffer::at(address_of(to), caller) : Buffer{};
  const auto check = [&](int length) {
    if (length >= 0)
      CheckedCall(name, caller).writes(buffer, address_of(to), std::min(static_cast<size_t>(length) + 1, most));
  };
  const bool is_measured = buffer.home == Incident::Object::Home::kFrame && most > buffer.room;
  if (is_measured) {
    va_list copy;
    va_copy(copy, list);
    check(vsnprintf(nullptr, 0, format, copy));
    va_end(copy);
  }
  const int length = most == SIZE_MAX ? vsprintf(to, format, list) : vsnprintf(to, most, format, list);
  if (!is_measured) check(length);
  return length;
}

int checked_sprintf(char* to, const char* format, ...) {
  va_list list;
  va_start(list, format);
  const int length =
      print_checked("sprintf", StackFrame::calling(__builtin_frame_address(0)), to, SIZE_MAX, format, list);
  va_end(list);
  return length;
}

int checked_snprintf(char* to, size_t most, const char* format, ...) {
  va_list list;
  va_start(list, format);
  const int length = print_checked("snprintf", StackFrame::calling(__builtin_frame_address(0)), to, most, format, list);
  va_end(list);
  return length;
}

}  // namespace

void intercept_calls() {
  const std::optional<ElfImage> libc = find_definer("gnu_get_libc_version");
  if (!libc) return;
  BoundedVector<Redirection, kRules.size() + 2> redirections;
  [&]<size_t... Index>(std::index_sequence<Index...>) {
    (redirections.push_back({kRules[Index].name, 0, reinterpret_cast<uintptr_t>(checked<Index>)}), ...);
  }
  (std::make_index_sequence<kRules.size()>());
  redirections.push_back({"sprintf", 0, reinterpret_cast<uintptr_t>(checked_sprintf)});
  redirections.push_back({"snprintf", 0, reinterpret_cast<uintptr_t>(checked_snprintf)});

  libc->for_each_symbol([&](const Elf64_Sym& symbol, std::string_view name, std::string_view version) {
    Redirection* redirection = std::ranges::find(redirections, name, &Redirection::name);
    // The old memcpy is a memmove, for the programs that relied on that.
    if (redirection == redirections.end() || (name == "memcpy" && version == "GLIBC_2.2.5")) return;
    const uintptr_t address = libc->bias() + symbol.st_value;
    redirection->from =
        ELF64_ST_TYPE(symbol.st_info) == STT_GNU_IFUNC ? reinterpret_cast<uintptr_t (*)()>(address)() : address;
    if (const auto index = static_cast<size_t>(redirection - redirections.begin()); index < originals.size())
      originals[index] = reinterpret_cast<Original>(redirection->from);
    redirect_next(redirection->from, redirection->to);
    rewrite_symbol(*libc, symbol, redirection->to);
  });
  for (Redirection& missing : redirections) missing.name = missing.from != 0 ? missing.name : "?";
  rebind(redirections);
}

}  // namespace stanch::check
