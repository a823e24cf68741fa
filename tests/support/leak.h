// A leak whose every byte can be checked.
#pragma once

#include <cstddef>
#include <cstdlib>
#include <functional>
#include <string>
#include <vector>

#include "base/pages.h"
#include "tests/support/counters.h"
#include "tests/support/expect.h"

namespace stanch::test {

struct Shape {
  size_t object_size = 256;
  size_t bytes = 24 * kMiB;
  /// Allocates one object. The default is malloc.
  std::function<void*(size_t)> allocate = nullptr;
  /// The site first leaks slowly until it has proved cold, so that the objects are born shared where nothing is parked.
  bool is_born_shared = false;

  [[nodiscard]] Shape born_shared() const { return {object_size, bytes, allocate, true}; }
};

/// Page-aligned objects of whole pages.
Shape whole_pages(size_t pages = 1);

class Leak {
 public:
  explicit Leak(const Shape& shape = {});

  [[nodiscard]] size_t count() const { return objects_.size(); }
  [[nodiscard]] size_t object_size() const { return object_size_; }
  [[nodiscard]] size_t bytes() const { return count() * object_size_; }
  [[nodiscard]] std::byte* operator[](size_t index) const { return objects_[index]; }

  /// Gives the object new contents. Different threads may rewrite different objects.
  void rewrite(size_t index);
  /// Stops checking the object, and hands it over.
  std::byte* release(size_t index);
  void free_all();

  /// Whether `bytes` are what the object should hold.
  [[nodiscard]] bool matches(size_t index, const std::byte* bytes) const;
  [[nodiscard]] bool is_intact(size_t index) const {
    return objects_[index] == nullptr || matches(index, objects_[index]);
  }
  [[nodiscard]] bool is_intact() const;

  /// The share of the objects' pages that the process has mapped in. It touches none of them.
  [[nodiscard]] double resident_share() const;
  /// The same, counting the page cache too.
  [[nodiscard]] double cached_share() const;
  /// Whether the object's first page is mapped from a file.
  [[nodiscard]] bool is_file_backed(size_t index) const;
  /// The first such object from the middle on.
  [[nodiscard]] size_t spilled_object() const;

  [[nodiscard]] bool is_cached(size_t index) const;
  /// The first object in the last quarter that is in a shared mapping.
  [[nodiscard]] size_t shared_object() const;
  /// Waits until three quarters of the leak are on disk and out of RAM.
  void await_spill() const;

 private:
  [[nodiscard]] double share_of_pages(const std::function<bool(std::byte*)>& counts) const;
  [[nodiscard]] std::byte expected(size_t index, size_t offset) const;

  size_t object_size_;
  std::vector<std::byte*> objects_;
  std::vector<uint8_t> versions_;
};

/// A field of /proc/self/status, in its own unit.
long status_field(const char* label);
/// As /proc/self/maps has them, such as "rw-p".
std::string permissions_of(const void* address);

/// Runs `body` in a child made by `fork_function`, and expects it to return.
void in_child(const std::function<void()>& body, const std::function<pid_t()>& fork_function = fork);
void expect_clean_exit(pid_t child);

}  // namespace stanch::test
