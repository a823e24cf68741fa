// A profile on disk. Nothing here calls malloc.
#pragma once

#include "base/profile/profile.h"

namespace stanch::profile {

Problem load(const char* path, Profile& profile);

/// A change to a profile's file, which other processes wait for. A reader sees the old file or the new one, whole.
class Update {
 public:
  /// Loads the file into `profile`, or creates it empty.
  Problem begin(const char* path, Profile& profile);
  /// Only after begin() has found no problem. Without it, the file stays as it was.
  Problem commit(const Profile& profile);

 private:
  Descriptor locked_;
  Path path_;  ///< With its links followed.
};

}  // namespace stanch::profile
