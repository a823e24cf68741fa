// Loading and unloading libraries.
#include <algorithm>

#include "runtime/loader/export.h"
#include "runtime/loader/loaded_objects.h"
#include "runtime/loader/next.h"
#include "runtime/process/process.h"
#include "runtime/profile/routed_sites.h"
#include "runtime/sites/site_table.h"

namespace stanch {
namespace {

constexpr std::array kAllocatorNames{"malloc",        "free",     "calloc", "realloc", "posix_memalign",
                                     "aligned_alloc", "memalign", "valloc", "pvalloc", "malloc_usable_size"};

void rewrite_symbol(const ElfImage& image, const Elf64_Sym& symbol, uintptr_t address) {
  const auto segment = std::ranges::find_if(image.segments(), [&](const Elf64_Phdr& each) {
    return each.p_type == PT_LOAD && address_of(&symbol) - image.bias() - each.p_vaddr < each.p_memsz;
  });
  if (segment == image.segments().end()) return;
  const int protection =
      PROT_READ | ((segment->p_flags & PF_X) != 0 ? PROT_EXEC : 0) | ((segment->p_flags & PF_W) != 0 ? PROT_WRITE : 0);
  const PageRange pages = PageRange::covering(&symbol, sizeof symbol);
  if (!sys::call(SYS_mprotect, pages.begin, pages.size, protection | PROT_WRITE)) return;
  const_cast<Elf64_Sym&>(symbol).st_value = address - image.bias();
  sys::call(SYS_mprotect, pages.begin, pages.size, protection);
}

/// A library loaded with RTLD_DEEPBIND looks in libc before it looks in us, and would trade pointers between two
/// allocators. So libc's symbol table is made to name ours.
void redirect_libc_allocator() {
  static constinit Mutex mutex;
  static constinit std::atomic<bool> done{false};
  if (done) return;
  const std::optional<ElfImage> libc = find_definer("gnu_get_libc_version");
  if (!libc || is_any_defined_before_us(kAllocatorNames)) return;
  const Lock lock(mutex);
  if (done) return;
  const ElfImage ours = our_image();
  for (const char* name : kAllocatorNames) {
    if (const Elf64_Sym* theirs = libc->find_symbol(name)) {
      rewrite_symbol(*libc, *theirs, ours.bias() + ours.find_symbol(name)->st_value);
    }
  }
  done = true;
}

}  // namespace

/// Returns the function that wrappers_x86_64.S then jumps to.
extern "C" decltype(Next::dlopen) stanch_before_dlopen(int flags) {
  if ((flags & RTLD_DEEPBIND) != 0) redirect_libc_allocator();
  return next().dlopen;
}

STANCH_EXPORT int dlclose(void* library) noexcept {
  const int result = next().dlclose(library);
  if (const Inside inside; inside) {
    site_table->forget_unloaded_code();
    profile::forget_unloaded_code();
  }
  return result;
}

}  // namespace stanch
