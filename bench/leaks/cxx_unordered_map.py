"""Reachable memory (https://github.com/toncenter/ton-index-worker/issues/78).

An indexer records each outgoing message's trace in a std::unordered_map keyed by a 256-bit hash, looks up recent
ones, and erases none. A model of that map.
"""
import subprocess

from harness import TMP, drive, scaled

SOURCE = r"""
#include <array>
#include <cstdio>
#include <cstdlib>
#include <unistd.h>
#include <unordered_map>
using Id = std::array<unsigned long, 4>;
struct First { size_t operator()(const Id& id) const { return id[0]; } };
static Id id_of(unsigned long n) {
  Id id;
  for (auto& word : id) { n = (n + 0x9e3779b97f4a7c15) * 0xbf58476d1ce4e5b9; word = n ^= n >> 29; }
  return id;
}
int main(int, char** argv) {
  std::unordered_map<Id, Id, First> traces;
  long count = atol(argv[1]);
  printf("ready %d\n", getpid()); fflush(stdout); getchar();
  unsigned long sum = 0;
  for (long i = 0; i < count; i++) {
    Id trace = i % 8 && i > 500 ? traces.at(id_of(i - 1 - i % 499)) : id_of(~i);
    traces[id_of(i)] = trace;
    sum = sum * 31 + trace[1];
    if (i % 2000 == 0) { printf("step %ld\n", i); fflush(stdout); getchar(); }
  }
  printf("%lu\ndone\n", sum); fflush(stdout);
  while (getchar() != EOF) {}
  for (long i = 0; i < count; i += 997) traces.at(id_of(i));
  _exit(0);
}
"""
subprocess.run(["g++", "-O2", "-g", "-xc++", "-", "-o", TMP + "/indexer"], input=SOURCE.encode(), check=True)
drive([TMP + "/indexer"], scaled(2000000), usual=5)
