// The allocation functions' contracts, on objects from jemalloc, from samples and from promoted sites alike.
#include <malloc.h>

#include <cstring>
#include <new>
#include <random>

#include "tests/support/hosted.h"

extern "C" {
[[gnu::weak]] void* mallocx(size_t, int);
[[gnu::weak]] void* rallocx(void*, size_t, int);
[[gnu::weak]] size_t xallocx(void*, size_t, size_t, int);
[[gnu::weak]] size_t sallocx(const void*, int);
[[gnu::weak]] size_t nallocx(size_t, int);
[[gnu::weak]] void dallocx(void*, int);
[[gnu::weak]] void sdallocx(void*, size_t, int);
}

namespace stanch::test {
namespace {

constexpr int kZeroFlag = 0x40;
volatile size_t huge = SIZE_MAX - 100;

bool is_aligned(const void* object, size_t alignment) {
  return object != nullptr && address_of(object) % alignment == 0;
}

bool is_filled(const void* object, size_t size, int value) {
  const auto* bytes = static_cast<const unsigned char*>(object);
  return size == 0 || (bytes[0] == value && std::memcmp(bytes, bytes + 1, size - 1) == 0);
}

/// The runtime's heap lies below 20 TiB, and everything that jemalloc maps lies above.
bool is_ours(const void* object) { return address_of(object) < uintptr_t{20} << 40; }

struct Form {
  const char* name;
  size_t alignment;
  void* (*allocate)(size_t);
  void (*release)(void*, size_t);
};

void plain_free(void* object, size_t /*size*/) { free(object); }
constexpr std::align_val_t k256{256};

const std::vector<Form> kForms{
    {"malloc", 8, [](size_t size) { return malloc(size); }, plain_free},
    {"calloc", 8, [](size_t size) { return calloc(size, 1); }, plain_free},
    {"realloc", 8, [](size_t size) { return realloc(malloc(1), size + 8); }, plain_free},
    {"reallocarray", 8, [](size_t size) { return reallocarray(nullptr, size, 1); }, plain_free},
    {"aligned_alloc", 64, [](size_t size) { return aligned_alloc(64, size); }, plain_free},
    {"memalign", 128, [](size_t size) { return memalign(huge % 2 + 100, size); }, plain_free},
    {"posix_memalign", 16384,
     [](size_t size) {
       void* object = nullptr;
       return posix_memalign(&object, 16384, size) == 0 ? object : nullptr;
     },
     plain_free},
    {"valloc", 4096, [](size_t size) { return valloc(size); }, plain_free},
    {"pvalloc", 4096, [](size_t size) { return pvalloc(size); }, plain_free},
    {"mallocx", 32, [](size_t size) { return mallocx(size, 5); }, [](void* at, size_t size) { sdallocx(at, size, 5); }},
    {"rallocx", 8, [](size_t size) { return rallocx(mallocx(1, 0), size + 8, 0); },
     [](void* at, size_t) { dallocx(at, 0); }},
    {"new", 8, [](size_t size) { return operator new(size); },
     [](void* at, size_t size) { operator delete(at, size); }},
    {"new[]", 8, [](size_t size) { return operator new[](size); }, [](void* at, size_t) { operator delete[](at); }},
    {"nothrow new", 8, [](size_t size) { return operator new(size, std::nothrow); },
     [](void* at, size_t) { operator delete(at, std::nothrow); }},
    {"nothrow new[]", 8, [](size_t size) { return operator new[](size, std::nothrow); },
     [](void* at, size_t size) { operator delete[](at, size); }},
    {"aligned new", 256, [](size_t size) { return operator new(size, k256); },
     [](void* at, size_t size) { operator delete(at, size, k256); }},
    {"aligned new[]", 256, [](size_t size) { return operator new[](size, k256); },
     [](void* at, size_t) { operator delete[](at, k256); }},
    {"aligned nothrow new", 256, [](size_t size) { return operator new(size, k256, std::nothrow); },
     [](void* at, size_t) { operator delete(at, k256, std::nothrow); }},
    {"aligned nothrow new[]", 256, [](size_t size) { return operator new[](size, k256, std::nothrow); },
     [](void* at, size_t size) { operator delete[](at, size, k256); }},
};

TEST_CASE("api: every form is promoted when it leaks, and frees what either policy holds") {
  const Outcome outcome = passes({"RUNTIME_STALE_MS=1000"}, [] {
    for (const Form& form : kForms) {
      for (const size_t size : {24UL, 3000UL, 70'000UL, 1'500'000UL}) {
        in_child([&] {
          std::vector<void*> objects(12 * kMiB / std::max(size, form.alignment) + 8);
          for (void*& object : objects) {
            object = form.allocate(size);
            EXPECT(is_aligned(object, form.alignment) && malloc_usable_size(object) >= size);
            *static_cast<char*>(object) = static_cast<char*>(object)[malloc_usable_size(object) - 1] = 1;
          }
          expect(is_ours(objects.back()) && is_ours(objects.end()[-2]), form.name, __FILE__, __LINE__);
          EXPECT(size > 24 || !std::ranges::all_of(objects, is_ours));
          for (void* object : objects) form.release(object, size);
        });
      }
    }
  });
  CHECK(outcome.errors.empty());
}

TEST_CASE("api: impossible requests fail as the standards say") {
  for (const char* mode : {"RUNTIME_MODE=hold", "RUNTIME_MODE=off"}) {
    passes({mode}, [] {
      const auto fails_with = [](int error, const void* result) {
        return result == nullptr && std::exchange(errno, 0) == error;
      };
      void* kept = malloc(100);
      EXPECT(fails_with(ENOMEM, malloc(huge)));
      EXPECT(fails_with(ENOMEM, malloc(huge >> 16)));
      EXPECT(fails_with(ENOMEM, calloc(huge / 2, 3)));
      EXPECT(fails_with(ENOMEM, realloc(kept, huge)));
      EXPECT(fails_with(ENOMEM, reallocarray(kept, huge / 2, 3)));
      EXPECT(fails_with(ENOMEM, aligned_alloc(64, huge)));
      EXPECT(fails_with(ENOMEM, pvalloc(huge)));
      EXPECT(fails_with(EINVAL, aligned_alloc(huge % 100, 64)));
      EXPECT(fails_with(EINVAL, memalign(huge, 64)));
      void* untouched = &kept;
      EXPECT(posix_memalign(&untouched, 4, 64) == EINVAL && posix_memalign(&untouched, 24, 64) == EINVAL);
      EXPECT(posix_memalign(&untouched, 64, huge) == ENOMEM && untouched == &kept && errno == 0);
      EXPECT(malloc(huge - huge) != nullptr && malloc_usable_size(nullptr) == 0);
    });
  }
}

TEST_CASE("api: new calls the handler and then throws, or returns null") {
  passes({}, [] {
    static int handled = 0;
    const auto throws = [](auto allocate) {
      std::set_new_handler([] { std::set_new_handler((++handled, nullptr)); });
      try {
        allocate();
      } catch (const std::bad_alloc&) {
        return true;
      }
      return false;
    };
    EXPECT(throws([] { return operator new(huge); }) && throws([] { return operator new[](huge); }));
    EXPECT(throws([] { return operator new(huge / 2, k256); }) && handled == 3);
    std::set_new_handler([] { throw std::bad_alloc(); });
    EXPECT(operator new(huge, std::nothrow) == nullptr&& operator new[](huge / 2, k256, std::nothrow) == nullptr);
  });
}

TEST_CASE("api: calloc zeroes a slot that is used again, and success leaves errno alone") {
  passes({"RUNTIME_STALE_MS=1000"}, [] {
    for (const size_t size : {40UL, 5000UL, 100'000UL, 3'000'000UL}) {
      size_t ours = 0;
      for (size_t round = 0; round < 48 * kMiB / size; ++round) {
        errno = EDOM;
        void* object = calloc(1, size);
        EXPECT(is_filled(object, malloc_usable_size(object), 0));
        std::memset(object, 0xff, malloc_usable_size(object));
        ours += is_ours(object) ? 1 : 0;
        if (round % 2 == 0) free(object);
        EXPECT(errno == EDOM);
      }
      EXPECT(ours > 8);
    }
  });
}

TEST_CASE("api: realloc keeps the bytes through random sizes") {
  passes({"RUNTIME_STALE_MS=5"}, [] {
    std::mt19937_64 random(1);
    std::vector<std::pair<void*, size_t>> objects(3000);
    size_t ours = 0;
    for (int round = 0; round < 30'000; ++round) {
      const size_t index = random() % objects.size();
      auto& [object, size] = objects[index];
      const size_t new_size = 1 + random() % (size_t{2} << (random() % 50 == 0 ? 21 : random() % 15));
      object = realloc(object, new_size);
      EXPECT(is_filled(object, std::min(size, new_size), static_cast<int>(index % 256)));
      std::memset(object, static_cast<int>(index % 256), size = new_size);
      ours += is_ours(object) ? 1 : 0;
    }
    EXPECT(ours > 1000 && counter("promotions") > 0);
  });
}

TEST_CASE("api: jemalloc's entry points take parked and spilled objects") {
  at_every_stage([](Leak& leak, const Stage&) {
    const size_t index = leak.count() / 2;
    const size_t size = leak.object_size();
    void* object = leak[index];
    EXPECT(is_ours(object));
    EXPECT(sallocx(object, 0) == nallocx(size, 0) && malloc_usable_size(object) == size);
    EXPECT(xallocx(object, 2 * size, 0, 0) == size);
    unsigned arena = 99;
    size_t length = sizeof arena;
    EXPECT(mallctl("arenas.lookup", &arena, &length, static_cast<void*>(&object), sizeof object) == 0 && arena == 0);

    auto* grown = static_cast<std::byte*>(rallocx(leak.release(index), 4 * size, kZeroFlag | 12));
    EXPECT(is_aligned(grown, 4096) && leak.matches(index, grown) && is_filled(grown + size, 3 * size, 0));
    sdallocx(leak.release(index + 1), size, 0);
    dallocx(leak.release(index + 2), 0);
    operator delete(leak.release(index + 3), size);
  });
}

TEST_CASE("api: the library needs no C++ runtime and exports only what it replaces") {
  const std::string library = built("libstanch.so");
  CHECK(run_command({}, "readelf -d " + library + " | grep -q 'NEEDED.*libc.so'").succeeded());
  CHECK(!run_command({}, "readelf -d " + library + " | grep NEEDED | grep -Ev 'lib(c|m|dl|pthread).so|ld-linux'")
             .succeeded());
  CHECK(!run_command({}, "nm -D " + library +
                             " | grep -v stanch_request_v1 | grep -E 'Unwind|stanch|je_|io_uring|_ZN|_ZSt|gxx'")
             .succeeded());
}

TEST_CASE("api: the library needs no symbol that is newer than glibc 2.31") {
  const std::string needed = "objdump -p " + built("libstanch.so") + " | sed -n '/Version References/,$p' | grep -E ";
  CHECK(run_command({}, needed + "GLIBC_2.17").succeeded());
  CHECK(!run_command({}, needed + "'GLIBC_(2.3[2-9]|2.[4-9][0-9]|ABI|PRIVATE)'").succeeded());
}

}  // namespace
}  // namespace stanch::test
