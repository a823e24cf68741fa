#include "tools/inspect/exports/exports.h"

#include <sys/stat.h>
#include <unistd.h>

#include <iostream>

#include "base/files.h"

namespace stanch::inspect {

void write_export(const std::string& path, const std::string& content) {
  if (path.empty()) return void(std::cout << content);
  struct stat existing {};
  const bool is_special = lstat(path.c_str(), &existing) == 0 && !S_ISREG(existing.st_mode);
  const std::string target = is_special ? path : path + '.' + std::to_string(getpid()) + ".tmp";
  const Descriptor file = Descriptor::open(target.c_str(), O_WRONLY | O_CREAT | (is_special ? O_TRUNC : O_EXCL), 0666);
  int error = content.empty() ? file.error() : write_whole(file, content);
  if (error == 0 && !is_special && rename(target.c_str(), path.c_str()) != 0) error = errno;
  if (error == 0) return;
  if (file && !is_special) unlink(target.c_str());
  throw Failure(Line("cannot write ", Quoted{path}, ": ", Errno{error}).c_str());
}

}  // namespace stanch::inspect
