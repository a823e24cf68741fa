"""A model, not a reported bug: leaked records between live ones of the same size.

A service keeps a session for each new user and reads sessions at random. Each request also loses an audit record. An
allocator that sorts by size alone puts sessions on every page of the leak.
"""
import subprocess

from harness import TMP, drive, scaled

SOURCE = r"""
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>
struct record { unsigned long words[32]; };
struct record *volatile last_audit;
static __attribute__((noinline)) struct record *make(unsigned long seed) {
  struct record *made = malloc(sizeof *made);
  for (int i = 0; i < 32; i++) made->words[i] = seed = seed * 6364136223846793005 + 1;
  return made;
}
int main(int argc, char **argv) {
  long count = atol(argv[1]), users = 0;
  struct record **sessions = calloc(count / 16 + 1, sizeof *sessions);
  printf("ready %d\n", getpid()); fflush(stdout); getchar();
  unsigned long sum = 0, state = 1;
  for (long i = 0; i < count; i++) {
    if (i % 16 == 0) sessions[users++] = make(i);
    state = state * 48271 % 2147483647;
    sum = sum * 31 + sessions[state % users]->words[i % 32]++;
    last_audit = make(sum);
    if (i % 1000 == 0) { printf("step %ld\n", i); fflush(stdout); getchar(); }
  }
  printf("%lu\ndone\n", sum); fflush(stdout);
  while (getchar() != EOF) {}
}
"""
subprocess.run(["gcc", "-O2", "-g", "-xc", "-", "-o", TMP + "/service"], input=SOURCE.encode(), check=True)
drive([TMP + "/service"], scaled(800000), usual=30)
