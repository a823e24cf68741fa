#!/bin/sh
# week.sh DAYS: leaks 5 KB a second under $WRAP, and says what the process held after the first day and after the last.
$WRAP "$PRESSURE" drip $(($1 * 422 + 1)) >/dev/null &
leak=$!
look() {
  awk -v when="$1" '/^(RssAnon|VmPTE):/ {kb += $2} END {printf "\"%s_kb\": %d, ", when, kb}' "/proc/$leak/status"
  printf '"%s_mappings": %d' "$1" "$(wc -l <"/proc/$leak/maps")"
}
sleep 86400 && first=$(look first)
sleep $((($1 - 1) * 86400)) && echo "{$first, $(look last)}"
wait $leak
