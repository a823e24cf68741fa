"""The CPython workload: builds, serialises and sorts records."""
import json

total = 0
for turn in range(6):
    records = [{"id": n, "name": f"user{n * 7919 % 10007}", "tags": [str(n % m) for m in (3, 5, 7)]} for n in range(30_000)]
    total += len(sorted(json.loads(json.dumps(records)), key=lambda record: str(record["name"]))[turn]["name"])
print(total)
