#include "policies/x86/zydis.h"

#include <dlfcn.h>

namespace stanch::x86 {

void Zydis::load() {
  // Only the version that we were built with, since each numbers the instructions anew.
  void* library = dlopen(STANCH_ZYDIS_NAME, RTLD_NOW | RTLD_LOCAL | RTLD_NODELETE);
  bool is_whole = library != nullptr;
#define X(name) \
  is_whole = is_whole && (name = reinterpret_cast<decltype(name)>(dlsym(library, "Zydis" #name))) != nullptr;
  STANCH_ZYDIS_FUNCTIONS(X)
#undef X
  if (is_whole) return;
  *this = {};
  // The host must not find our error. The second call frees its text.
  dlerror();
  dlerror();
}

}  // namespace stanch::x86
