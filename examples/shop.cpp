// The service that the manual uses. It loses receipts, never empties its audit log, and has one heap overflow.
// Usage: shop [REQUESTS [careless]]. Without a number, it serves until it is stopped.
#include <unistd.h>

#include <cstdio>
#include <cstdlib>
#include <cstring>

struct Entry {
  Entry* next;
  long order;
  bool is_settled;
};
Entry* audit_log = nullptr;
size_t bytes_sent = 0;

char* print_receipt(long order) {
  auto* receipt = static_cast<char*>(malloc(500));
  snprintf(receipt, 500, "order %ld", order);
  return receipt;
}

void audit(long order) {
  audit_log = new Entry{audit_log, order, false};
  audit_log->is_settled = true;
}

void handle(long order, bool is_careless) {
  char* receipt = print_receipt(order);
  if (order % 2 == 0) return;
  if (is_careless) receipt[500] = '\0';
  bytes_sent += strlen(receipt);
  free(receipt);
  audit(order);
}

int main(int argc, char** argv) {
  for (long order = 0; argc < 2 || order < atol(argv[1]); ++order) {
    handle(order, argc > 2);
    if (argc < 2 && order % 100 == 0) usleep(1000);
  }
  printf("sent %zu bytes\n", bytes_sent);
}
