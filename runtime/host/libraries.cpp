// Loading and unloading libraries.
#include <algorithm>

#include "base/bounded_vector.h"
#include "runtime/loader/export.h"
#include "runtime/loader/loaded_objects.h"
#include "runtime/loader/next.h"
#include "runtime/loader/redirect.h"
#include "runtime/process/process.h"
#include "runtime/profile/routed_sites.h"
#include "runtime/scripts/scripts.h"
#include "runtime/sites/site_table.h"
#include "uffd/gate.h"
#include "uffd/parking/monitor.h"
#include "uffd/survey.h"

namespace stanch {
namespace {

/// About a millisecond's worth.
constexpr uint32_t kLooksForReload = 20'000;

constexpr std::array kAllocatorNames{"malloc",        "free",     "calloc", "realloc", "posix_memalign",
                                     "aligned_alloc", "memalign", "valloc", "pvalloc", "malloc_usable_size"};

/// Whether our wrapper of `name` may stand in libc's table. Another preload behind us that looks for the next
/// definition would find ours, which calls that one again.
bool may_redirect(std::string_view name, bool has_our_allocator) {
  const bool is_allocator = std::ranges::find(kAllocatorNames, name) != kAllocatorNames.end() ||
                            name.starts_with("__libc_") || name.starts_with("free_") || name == "reallocarray" ||
                            name == "cfree";
  return is_allocator ? has_our_allocator : !is_defined_between_us_and_libc(name);
}

/// A library loaded with RTLD_DEEPBIND looks in libc before it looks in us. It would trade pointers between two
/// allocators, and change our pages behind the wrappers' backs. So libc's symbol table is made to name our functions.
void redirect_libc() {
  static constinit Mutex mutex;
  static constinit std::atomic<bool> done{false};
  if (done) return;
  const std::optional<ElfImage> libc = find_definer("gnu_get_libc_version");
  if (!libc) return;
  const bool has_our_allocator = !is_any_defined_before_us(kAllocatorNames);
  const ElfImage ours = our_image();
  // The list is made first, since another thread may hold the loader's lock while it waits for this one.
  BoundedVector<std::pair<const Elf64_Sym*, const Elf64_Sym*>, 256> pairs;
  libc->for_each_symbol([&](const Elf64_Sym& theirs, std::string_view name, std::string_view version) {
    if (ELF64_ST_TYPE(theirs.st_info) != STT_FUNC || ours.find_symbol(name) == nullptr ||
        !may_redirect(name, has_our_allocator))
      return;
    ours.for_each_symbol([&](const Elf64_Sym& wrapper, std::string_view our_name, std::string_view our_version) {
      if (our_name == name && (our_version.empty() || our_version == version) && !pairs.full())
        pairs.push_back({&theirs, &wrapper});
    });
  });
  next();  // It must find libc's own.
  const Lock lock(mutex);
  if (done) return;
  for (const auto& [theirs, wrapper] : pairs) rewrite_symbol(*libc, *theirs, ours.bias() + wrapper->st_value);
  done = true;
}

}  // namespace

/// Returns the function that wrappers.S then jumps to.
extern "C" decltype(Next::dlopen) stanch_before_dlopen(int flags) {
  Survey::note_loading();
  if (Monitor::exists()) gate::close(), gate::open();
  if ((flags & RTLD_DEEPBIND) != 0) redirect_libc();
  // A library's initialisers run before dlopen returns, and may be what leaks. So this thread looks at every
  // allocation for a while.
  if (process::is_routing() && site_table->awaits_code()) {
    this_thread.looks_for_reload = kLooksForReload;
    stanch_countdown = 0;
  }
  return next().dlopen;
}

STANCH_EXPORT int dlclose(void* library) noexcept {
  scripts::before_unloading();
  const int result = next().dlclose(library);
  if (const Inside inside; inside) {
    site_table->forget_unloaded_code();
    profile::forget_unloaded_code();
  }
  return result;
}

}  // namespace stanch
